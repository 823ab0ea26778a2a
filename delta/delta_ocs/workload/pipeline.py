"""The DAG of a pipeline, in full and reduced. It is that of one replica, or of a gang of them in lock-step."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from delta_ocs.compiled import Flags, Floats, Ints
from delta_ocs.workload.channels import COLLECTIVE_KINDS, Stream
from delta_ocs.workload.dag import Dag, order_of_tasks, reduce_dag
from delta_ocs.workload.job import Job
from delta_ocs.workload.megatron import order_of_megatron
from delta_ocs.workload.order import LETTERS, Order, Passes, order_of_table
from delta_ocs.workload.schedules import is_megatrons, rows_of
from delta_ocs.workload.table import Table

Transfers = dict[Stream, Ints]
"""The tasks of each stream, in the order in which they are sent."""


class FullPipeline(NamedTuple):
    """Every pass, send and collective, at the length that it has inside a block."""

    seconds: Floats
    predecessor: Ints
    successor: Ints
    passes: Passes
    transfer: Transfers
    entries: Ints
    """If gathers overlap, an empty task for each stage. What follows the stage's first forward pass waits for it."""
    exits: Ints
    """Empty tasks: the end of each stage, and then the releases of the syncs that start earlier."""


class Pipeline(NamedTuple):
    """A reduced DAG, with the transfers that leave their block."""

    dag: Dag
    transfer: Transfers
    entries: Ints
    exits: Ints


def exit_count(job: Job) -> int:
    """The exits of each of the job's pipelines."""
    stages = len(job.stages)
    if not job.overlap_sync:
        return stages
    return stages + (1 if job.is_plain_1f1b else stages * job.chunks)


def sync_release(job: Job, stage: int, piece: int) -> int:
    """The exit that releases a piece of a stage's sync. In plain 1F1B, Megatron overlaps only the first stage's."""
    if job.overlap_sync and (stage == 0 or not job.is_plain_1f1b):
        return len(job.stages) + stage * job.chunks + piece
    return stage


def order_of(job: Job) -> Order:
    """What the job's schedule makes of a replica."""
    if is_megatrons(job.schedule):
        return order_of_megatron(job)
    rows = rows_of(job.schedule, len(job.stages), job.chunks, job.micro_batches)
    return order_of_table(Table(rows, job.micro_batches))


def seconds_of(job: Job, passes: Passes) -> Floats:
    """The compute time of each pass."""
    whole: Floats = np.array([[stage.pass_seconds(letter) for letter in LETTERS] for stage in job.stages])
    return whole[passes.stage, passes.letter] / job.chunks


def full_pipeline(job: Job) -> FullPipeline:
    """The schedule's tasks, with those of the collectives and with the places where syncs and gathers join it."""
    tasks, passes, sends, edges = order_of(job)
    stages = len(job.stages)
    exits = tasks + np.arange(exit_count(job))
    entries = tasks + len(exits) + np.arange(stages if job.overlap_gather else 0)
    seconds = np.zeros(tasks + len(exits) + len(entries))
    seconds[:tasks] = np.bincount(passes.task, seconds_of(job, passes), tasks)
    for own in sends.values():
        seconds[own] = job.activation_bytes / job.port_bytes_per_second

    if job.overlap_sync:
        edges = np.concatenate([edges, _early_releases(job, passes, edges, exits[stages:])], axis=1)
    if job.overlap_gather:
        entry_of = np.full(len(seconds), -1)
        entry_of[passes.task[np.unique(passes.stage, return_index=True)[1]]] = entries
        after_first = edges[:, entry_of[edges[0]] >= 0]
        edges = np.concatenate([edges, [entry_of[after_first[0]], after_first[1]]], axis=1)
    predecessor, successor = np.ascontiguousarray(edges)
    full = FullPipeline(seconds, predecessor, successor, passes, sends, entries, exits)
    return _with_collectives(job, full) if job.has_wide_groups else full


def _early_releases(job: Job, passes: Passes, edges: Ints, releases: Ints) -> Ints:
    """The edges that lead to the releases of overlapped syncs."""
    with_gradients = passes.among("BW")
    last = np.zeros(len(job.stage_of_chunk), np.int64)
    np.maximum.at(last, passes.chunk[with_gradients], with_gradients)
    if job.is_plain_1f1b:
        # Whatever releases the first stage's last backward pass releases its sync.
        before = edges[0, edges[1] == passes.task[last[0]]]
        return np.array([before, np.full_like(before, releases[0])])
    in_turn = last[np.lexsort((last, np.array(job.stage_of_chunk)))]
    return np.array([passes.task[in_turn], releases])


def _with_collectives(job: Job, full: FullPipeline) -> FullPipeline:
    """Each pass gets a beginning and a finish. Between them run its compute and then the collectives that wait for it,
    one after another, and beside those each collective that overlaps."""
    passes = full.passes
    size = len(full.seconds)
    computes = np.unique(passes.task)
    begin = np.arange(size)
    begin[computes] = size + np.arange(len(computes))
    finish = np.arange(size)
    finish[computes] = begin[computes] + len(computes)
    latest = np.arange(size)
    edges = [(finish[full.predecessor], begin[full.successor]), (begin[computes], computes)]

    transfer = dict(full.transfer)
    numbered = size + 2 * len(computes)
    for stage in range(len(job.stages)):
        on_stage = Passes(*(column[passes.stage == stage] for column in passes))
        for part, collective in job.wide_collectives(stage).items():
            hosts = on_stage.task[on_stage.among(collective.letters)]
            transfer[COLLECTIVE_KINDS[collective.name], stage, part] = own = numbered + np.arange(len(hosts))
            numbered += len(hosts)
            if collective.overlap:
                edges += [(begin[hosts], own), (own, finish[hosts])]
            else:
                edges.append((latest[hosts], own))
                latest[hosts] = own
    edges.append((latest[computes], finish[computes]))

    predecessor, successor = map(np.concatenate, zip(*edges))
    seconds = np.append(full.seconds, np.zeros(numbered - size))
    return full._replace(seconds=seconds, predecessor=predecessor, successor=successor, transfer=transfer)


def in_order(full: FullPipeline) -> FullPipeline:
    """The same with its tasks and edges numbered as they run, so that each reduction reads memory front to back."""
    order = order_of_tasks(len(full.seconds), full.predecessor, full.successor)
    number = np.empty_like(order)
    number[order] = np.arange(len(order))
    edges = np.argsort(number[full.predecessor], kind="stable")
    return FullPipeline(
        seconds=full.seconds[order],
        predecessor=number[full.predecessor[edges]],
        successor=number[full.successor[edges]],
        passes=full.passes._replace(task=number[full.passes.task]),
        transfer={stream: number[tasks] for stream, tasks in full.transfer.items()},
        entries=number[full.entries],
        exits=number[full.exits],
    )


def reduced_pipeline(full: FullPipeline, crossing: Mapping[Stream, float]) -> Pipeline:
    """The pipeline in which these streams leave their blocks, each with transfers of so many seconds at NIC speed."""
    transfer = {stream: full.transfer[stream] for stream in crossing}
    keep = np.zeros(len(full.seconds), np.bool_)
    for tasks in transfer.values():
        keep[tasks] = True
    pipeline, _ = _kept(full, keep, transfer)
    for stream, seconds in crossing.items():
        pipeline.dag.seconds[pipeline.transfer[stream]] = seconds
    return pipeline


def whole_pipeline(full: FullPipeline) -> tuple[Pipeline, Passes]:
    """The pipeline with all its tasks, and its passes."""
    keep = np.zeros(len(full.seconds), np.bool_)
    keep[full.predecessor] = True
    pipeline, number = _kept(full, keep, full.transfer)
    return pipeline, full.passes._replace(task=number[full.passes.task])


def _kept(full: FullPipeline, keep: Flags, transfer: Transfers) -> tuple[Pipeline, Ints]:
    dag, tasks = reduce_dag(full.seconds, full.predecessor, full.successor, keep)
    number = np.full(len(keep), -1)
    number[tasks] = np.arange(len(tasks))
    renumbered = {stream: number[own] for stream, own in transfer.items()}
    return Pipeline(dag, renumbered, number[full.entries], number[full.exits]), number
