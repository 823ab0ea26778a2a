"""The DAG of one replica's pipeline, in full and reduced."""

from typing import NamedTuple

import numpy as np

from delta_ocs.compiled import Flags, Floats, Ints
from delta_ocs.workload.dag import Dag, reduce_dag
from delta_ocs.workload.job import Job
from delta_ocs.workload.orders import BACKWARD, FORWARD, SEND_FORWARD, interleaved, one_by_one, sends

Transfers = dict[tuple[int, int], Ints]
"""The tasks of each (backward or not, sending stage), in the order in which they are sent."""


class FullPipeline(NamedTuple):
    """Every pass and every hop of a replica."""

    seconds: Floats
    predecessor: Ints
    successor: Ints
    passes: Ints
    """The task of each (backward or not, stage, position in the stage's order)."""
    transfer: Transfers
    exits: Ints
    """Empty tasks. One for each stage releases its sync. If syncs overlap, another for each follows its last step."""


class Pipeline(NamedTuple):
    """The reduced DAG of a replica, with the transfers that leave their block."""

    dag: Dag
    transfer: Transfers
    exits: Ints


def full_pipeline(job: Job) -> FullPipeline:
    stages = len(job.stages)
    task = np.arange(4 * stages * job.micro_batches * job.chunks).reshape(4, stages, -1)
    exits = task.size + np.arange(stages * (1 + job.overlap_sync))
    seconds = np.zeros(task.size + len(exits))
    by_kind = seconds[: task.size].reshape(task.shape)
    by_kind[FORWARD] = [[stage.forward_seconds / job.chunks] for stage in job.stages]
    by_kind[BACKWARD] = [[stage.backward_seconds / job.chunks] for stage in job.stages]
    by_kind[SEND_FORWARD:] = job.activation_bytes / job.port_bytes_per_second
    predecessor, successor = (interleaved if job.chunks > 1 else one_by_one)(job, task, exits[-stages:])
    if job.overlap_sync:
        # A sync is released by whatever releases the stage's last backward pass.
        release = np.full(len(seconds), -1)
        release[task[BACKWARD, :, -1]] = exits[:stages]
        edges = np.flatnonzero(release[successor] >= 0)
        predecessor, successor = (
            np.append(predecessor, predecessor[edges]),
            np.append(successor, release[successor[edges]]),
        )
    return FullPipeline(seconds, predecessor, successor, task[:SEND_FORWARD], sends(job, task), exits)


def reduced_pipeline(full: FullPipeline, crossing: tuple[bool, ...]) -> Pipeline:
    """The pipeline of a replica whose hop from stage s to the next leaves the block where `crossing[s]`."""
    transfer = {key: tasks for key, tasks in full.transfer.items() if crossing[key[1] - key[0]]}
    keep = np.zeros(len(full.seconds), np.bool_)
    for tasks in transfer.values():
        keep[tasks] = True
    return _kept(full, keep, transfer)[0]


def whole_pipeline(full: FullPipeline) -> tuple[Pipeline, Ints]:
    """The pipeline with all its tasks, and those that are its passes."""
    keep = np.zeros(len(full.seconds), np.bool_)
    keep[full.predecessor] = True
    pipeline, number = _kept(full, keep, full.transfer)
    return pipeline, number[full.passes]


def _kept(full: FullPipeline, keep: Flags, transfer: Transfers) -> tuple[Pipeline, Ints]:
    dag, tasks = reduce_dag(full.seconds, full.predecessor, full.successor, keep)
    number = np.full(len(keep), -1)
    number[tasks] = np.arange(len(tasks))
    return Pipeline(dag, {key: number[own] for key, own in transfer.items()}, number[full.exits]), number
