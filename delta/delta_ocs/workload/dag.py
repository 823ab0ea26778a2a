"""Task graphs, and the reduction that leaves little but the transfers between blocks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from delta_ocs.compiled import Flags, Floats, Ints, compiled


class Dag(NamedTuple):
    """Tasks, numbered so that every edge leads to a higher number.

    The edges out of task t are `first_edge[t]` up to `first_edge[t + 1]`. An edge's successor starts no sooner than
    `delay_seconds` after t has ended.
    """

    seconds: Floats
    """How long each task takes. For a transfer, that is at the full speed of its NICs."""
    first_edge: Ints
    successor: Ints
    delay_seconds: Floats

    @property
    def predecessor(self) -> Ints:
        """The task that each edge leaves."""
        return np.repeat(np.arange(len(self.seconds)), np.diff(self.first_edge))


def make_dag(seconds: Floats, predecessor: Ints, successor: Ints, delay_seconds: Floats) -> Dag:
    """A Dag from a list of edges between tasks that are numbered in order already."""
    first_edge, edges = _group(predecessor, len(seconds))
    return Dag(seconds, first_edge, successor[edges], delay_seconds[edges])


class Piece(NamedTuple):
    """A DAG, with edges from some of its tasks to those of later pieces."""

    dag: Dag
    leaving: Ints
    """The task of this piece that each such edge leaves."""
    to: Ints
    """The task that it leads to, as numbered in the whole."""


def join_dags(pieces: Sequence[Piece]) -> Dag:
    """The pieces as one DAG, numbered in their order. It is filled in place: it can be most of a process's memory."""
    tasks = np.cumsum([0, *(len(piece.dag.seconds) for piece in pieces)])
    edges = np.cumsum([0, *(len(piece.dag.successor) + len(piece.to) for piece in pieces)])
    whole = Dag(np.empty(tasks[-1]), np.zeros(tasks[-1] + 1, np.int64), np.empty(edges[-1], int), np.empty(edges[-1]))
    for (dag, leaving, to), task, edge, end in zip(pieces, tasks, edges, edges[1:]):
        size = len(dag.seconds)
        order = np.argsort(leaving, kind="stable")
        at = dag.first_edge[leaving[order]]
        added = np.bincount(leaving, minlength=size).cumsum()
        whole.seconds[task : task + size] = dag.seconds
        whole.first_edge[task + 1 : task + size + 1] = edge + dag.first_edge[1:] + added
        whole.successor[edge:end] = np.insert(task + dag.successor, at, to[order])
        whole.delay_seconds[edge:end] = np.insert(dag.delay_seconds, at, 0.0)
    return whole


def multiplied(dag: Dag, copies: Ints, least_seconds: Floats) -> tuple[Dag, Ints]:
    """The DAG with so many copies of some tasks side by side, and the new number of each task.

    A task with copies becomes an empty one, its copies, which come next, and an empty one that ends them. That is no
    sooner than `least_seconds` after the first.
    """
    sizes = np.where(copies > 0, copies + 2, 1)
    last = np.cumsum(sizes) - 1
    first = last - sizes + 1
    copied = np.flatnonzero(copies)
    seconds = np.repeat(dag.seconds, sizes)
    seconds[first[copied]] = seconds[last[copied]] = 0.0

    original = np.repeat(np.arange(len(sizes)), sizes)
    every = np.arange(len(original))
    copy = every[(every != first[original]) & (every != last[original])]
    predecessor = np.concatenate([last[dag.predecessor], first[copied], first[original[copy]], copy])
    successor = np.concatenate([first[dag.successor], last[copied], copy, last[original[copy]]])
    delay_seconds = np.concatenate([dag.delay_seconds, least_seconds[copied], np.zeros(2 * len(copy))])
    return make_dag(seconds, predecessor, successor, delay_seconds), first


def order_of_tasks(size: int, predecessor: Ints, successor: Ints) -> Ints:
    """The tasks, each after all that it waits for."""
    return _in_order(*_group(predecessor, size), successor, _group(successor, size)[0])


def reduce_dag(seconds: Floats, predecessor: Ints, successor: Ints, keep: Flags) -> tuple[Dag, Ints]:
    """The paper's reduced DAG, and the original number of each of its tasks.

    Tasks not marked `keep` become delays on edges, but one stays where removing it would add edges: otherwise slow
    inner stages make the number of edges quadratic. The times of the tasks that remain are unchanged.
    """
    tasks, reduced_predecessor, reduced_successor, delay = _reduce(seconds, predecessor, successor, keep)
    return make_dag(seconds[tasks], reduced_predecessor, reduced_successor, delay), tasks


@compiled
def _group(keys: Ints, size: int) -> tuple[Ints, Ints]:
    """A counting sort: where each key's entries begin, and the entries in order."""
    first = np.zeros(size + 1, np.int64)
    for key in keys:
        first[key + 1] += 1
    for key in range(size):
        first[key + 1] += first[key]
    filled = first.copy()
    entries = np.empty(len(keys), np.int64)
    for entry in range(len(keys)):
        entries[filled[keys[entry]]] = entry
        filled[keys[entry]] += 1
    return first, entries


@compiled
def _in_order(first_out: Ints, edges_out: Ints, successor: Ints, first_in: Ints) -> Ints:
    size = len(first_in) - 1
    waiting = np.empty(size, np.int64)
    order = np.empty(size, np.int64)
    count = 0
    for task in range(size):
        waiting[task] = first_in[task + 1] - first_in[task]
        if waiting[task] == 0:
            order[count] = task
            count += 1
    for position in range(size):
        if position == count:
            raise ValueError("the schedule deadlocks")
        task = order[position]
        for edge in edges_out[first_out[task] : first_out[task + 1]]:
            waiting[successor[edge]] -= 1
            if waiting[successor[edge]] == 0:
                order[count] = successor[edge]
                count += 1
    return order


@compiled
def _reduce(seconds: Floats, predecessor: Ints, successor: Ints, keep: Flags) -> tuple[Ints, Ints, Ints, Floats]:
    size = len(seconds)
    first_out, edges_out = _group(predecessor, size)
    first_in, edges_in = _group(successor, size)
    # A task ends `lag` after the latest of its `anchor`s, which are kept tasks. A kept task is its own anchor.
    begin = np.zeros(size, np.int64)
    finish = np.zeros(size, np.int64)
    anchor = np.empty(4 * size, np.int64)
    lag = np.empty(4 * size)
    slot = np.full(size, -1, np.int64)
    tasks = np.empty(size, np.int64)
    tails = np.empty_like(successor)
    heads = np.empty_like(successor)
    delays = np.empty(len(successor))
    kept = edges = used = 0
    for task in _in_order(first_out, edges_out, successor, first_in):
        start = used
        for edge in edges_in[first_in[task] : first_in[task + 1]]:
            before = predecessor[edge]
            if used + finish[before] - begin[before] + 1 >= len(anchor):
                anchor = np.concatenate((anchor, anchor))
                lag = np.concatenate((lag, lag))
            for entry in range(begin[before], finish[before]):
                known = slot[anchor[entry]]
                if start <= known < used and anchor[known] == anchor[entry]:
                    lag[known] = max(lag[known], lag[entry])
                else:
                    slot[anchor[entry]] = used
                    anchor[used] = anchor[entry]
                    lag[used] = lag[entry]
                    used += 1
        ins = used - start
        outs = first_out[task + 1] - first_out[task]
        if ins == outs == 0 and not keep[task]:
            continue
        if keep[task] or ins == 0 or outs == 0 or ins * outs > ins + outs:
            for entry in range(start, used):
                tails[edges] = anchor[entry]
                heads[edges] = kept
                delays[edges] = lag[entry]
                edges += 1
            anchor[start] = kept
            lag[start] = 0.0
            used = start + 1
            tasks[kept] = task
            kept += 1
        else:
            for entry in range(start, used):
                lag[entry] += seconds[task]
        begin[task] = start
        finish[task] = used
    return tasks[:kept], tails[:edges], heads[:edges], delays[:edges]
