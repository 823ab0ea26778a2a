"""The DAG of one replica's pipeline under 1F1B, as Megatron runs it."""

from typing import NamedTuple

import numpy as np

from delta_ocs.compiled import Floats, Ints
from delta_ocs.workload.dag import Dag, reduce_dag
from delta_ocs.workload.job import Job

FORWARD, BACKWARD, SEND_FORWARD, SEND_BACKWARD = range(4)
_NONE = -1


class FullPipeline(NamedTuple):
    """Every pass and every hop of a replica."""

    seconds: Floats
    predecessor: Ints
    successor: Ints
    task: Ints
    """The task of each (kind, stage, micro-batch). Sends with no other end are in no edge."""
    stage_end: Ints
    """For each stage, an empty task that follows its last step."""


class Pipeline(NamedTuple):
    """The reduced DAG of a replica."""

    dag: Dag
    transfer: Ints
    """The task of each (backward or not, sending stage, micro-batch), or -1 where it stays inside a block."""
    stage_end: Ints


def full_pipeline(job: Job) -> FullPipeline:
    stages = len(job.stages)
    task = np.arange(4 * stages * job.micro_batches).reshape(4, stages, job.micro_batches)
    stage_end = task.size + np.arange(stages)
    seconds = np.zeros(task.size + stages)
    by_kind = seconds[: task.size].reshape(task.shape)
    by_kind[FORWARD] = [[stage.forward_seconds] for stage in job.stages]
    by_kind[BACKWARD] = [[stage.backward_seconds] for stage in job.stages]
    by_kind[SEND_FORWARD, :-1] = by_kind[SEND_BACKWARD, 1:] = job.activation_bytes / job.port_bytes_per_second
    steps = np.concatenate([_steps(task, stage, stage_end[stage]) for stage in range(stages)], axis=1)
    steps = np.compress(np.maximum(*steps) != _NONE, steps, axis=1)
    # A transfer is one task in the steps of both its ends, so it waits for both and both wait for it.
    predecessor, successor = steps[[0, 0, 1, 1], :-1].ravel(), steps[[0, 1, 0, 1], 1:].ravel()
    real = (predecessor != _NONE) & (successor != _NONE) & (predecessor < task.size)
    return FullPipeline(seconds, predecessor[real], successor[real], task, stage_end)


def reduced_pipeline(full: FullPipeline, crossing: tuple[bool, ...], *, keep_all: bool = False) -> Pipeline:
    """The pipeline of a replica whose hop from stage s to s + 1 leaves the block where `crossing[s]`."""
    keep = np.full(len(full.seconds), keep_all)
    hops = np.flatnonzero(crossing)
    keep[full.task[SEND_FORWARD, hops]] = keep[full.task[SEND_BACKWARD, hops + 1]] = True
    between_blocks = keep[full.task[SEND_FORWARD:]]
    dag, tasks = reduce_dag(full.seconds, full.predecessor, full.successor, keep)
    number = np.full(len(keep), _NONE)
    number[tasks] = np.arange(len(tasks))
    return Pipeline(dag, np.where(between_blocks, number[full.task[SEND_FORWARD:]], _NONE), number[full.stage_end])


def _steps(task: Ints, stage: int, end: int) -> Ints:
    """A stage's steps in order, as two rows: a step is one task or two at once."""
    _, stages, micro_batches = task.shape
    none = np.full(micro_batches, _NONE)
    first, last = stage == 0, stage == stages - 1
    forward, backward = task[FORWARD, stage], task[BACKWARD, stage]
    receive_activation = np.append(none if first else task[SEND_FORWARD, stage - 1], _NONE)
    send_activation = none if last else task[SEND_FORWARD, stage]
    receive_gradient = none if last else task[SEND_BACKWARD, stage + 1]
    send_gradient = none if first else task[SEND_BACKWARD, stage]
    warm = min(stages - 1 - stage, micro_batches)
    steady = micro_batches - warm

    def in_turn(*columns: Ints) -> Ints:
        return np.stack(columns, axis=1).ravel()

    warm_up = in_turn(receive_activation[:warm], forward[:warm], send_activation[:warm])
    warm_up = np.append(warm_up, receive_activation[warm])
    main = in_turn(forward[warm:], send_activation[warm:], backward[:steady], send_gradient[:steady])
    alongside = in_turn(none[warm:], receive_gradient[:steady], none[warm:], receive_activation[warm + 1 :])
    cool_down = np.append(in_turn(receive_gradient[steady:], backward[steady:], send_gradient[steady:]), end)
    steps = np.full((2, len(warm_up) + len(main) + len(cool_down)), _NONE)
    steps[0] = np.concatenate([warm_up, main, cool_down])
    steps[1, len(warm_up) : len(warm_up) + len(main)] = alongside
    return steps
