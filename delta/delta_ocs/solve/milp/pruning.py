"""Which intervals each transfer may use: the paper's Algorithm 1, and its widening."""

import math
from dataclasses import dataclass

import numpy as np

from delta_ocs.compiled import Ints
from delta_ocs.simulate.kernel import find_pools
from delta_ocs.simulate.simulator import Timeline
from delta_ocs.workload.dag import Dag
from delta_ocs.workload.iteration import Iteration

_SAME_MOMENT = 1e-12


@dataclass(frozen=True)
class Grid:
    """A sequence of intervals, and the transfers that it times."""

    intervals: int
    windows: dict[int, range]
    """The intervals that each transfer may use."""
    anchors: dict[int, range]
    """Those that it used in the simulation."""


def contenders(iteration: Iteration, *, one_grid: bool) -> list[Ints]:
    """The transfers of each grid: those of a pool of several channels, or all together as in the paper."""
    tasks = np.flatnonzero((iteration.channel >= 0) & (iteration.dag.seconds > 0))
    if one_grid:
        return [tasks] if len(tasks) else []
    pool = find_pools(iteration.uses, len(iteration.resource_link))
    tasks = tasks[np.bincount(pool)[pool[iteration.channel[tasks]]] > 1]
    pools = pool[iteration.channel[tasks]]
    return [tasks[pools == each] for each in np.unique(pools)]


def grid_of(iteration: Iteration, tasks: Ints, simulated: Timeline, margin: int | None) -> Grid:
    """Algorithm 1, with anchors and K widened by `margin` intervals. With None, nothing is pruned."""
    moments, index = np.unique(np.concatenate([simulated.start[tasks], simulated.end[tasks]]), return_inverse=True)
    boundary = np.cumsum(np.diff(moments, prepend=moments[0]) > _SAME_MOMENT * moments[-1])
    firsts, stops = boundary[index].reshape(2, -1).tolist()
    anchors = {task: range(first, max(stop, first + 1)) for task, first, stop in zip(tasks.tolist(), firsts, stops)}
    enough = 2 * len(tasks) - 1
    if margin is None:
        return Grid(enough, dict.fromkeys(anchors, range(enough)), anchors)
    intervals = min(enough, max(anchor.stop for anchor in anchors.values()) + margin)
    # No pipeline waits for a sync or what follows it, so those have no anchor.
    windows = {
        task: range(intervals)
        if task > iteration.sync_start[0]
        else range(max(anchor.start - margin, 0), min(anchor.stop + margin, intervals))
        for task, anchor in anchors.items()
    }
    _propagate(iteration.dag, windows)
    # Rounding can merge two moments that the DAG keeps apart. The simulation's own intervals always stay.
    for task, anchor in anchors.items():
        windows[task] = range(min(windows[task].start, anchor.start), max(windows[task].stop, anchor.stop))
    return Grid(intervals, windows, anchors)


def _propagate(dag: Dag, windows: dict[int, range]) -> None:
    """Steps 2 and 3: a transfer leaves an interval to each one before or after it, and one to any delay between.

    Tasks outside the grid only pass bounds on. A bound of k + ½ lies strictly between boundaries k and k + 1.
    """
    tasks = range(min(windows), max(windows) + 1)
    edges = {
        task: [
            (int(dag.successor[edge]), dag.delay_seconds[edge] > 0 or (task not in windows and dag.seconds[task] > 0))
            for edge in range(dag.first_edge[task], dag.first_edge[task + 1])
            if dag.successor[edge] < tasks.stop
        ]
        for task in tasks
    }
    after: dict[int, float] = {}
    for task in tasks:
        if task in windows:
            windows[task] = range(max(windows[task].start, math.ceil(after.get(task, 0))), windows[task].stop)
            after[task] = windows[task].start + 1
        for successor, delayed in edges[task] if task in after else ():
            after[successor] = max(after.get(successor, 0), math.floor(after[task]) + 0.5 if delayed else after[task])
    before: dict[int, float] = {}
    for task in reversed(tasks):
        bounds = [math.ceil(before[to]) - 0.5 if delayed else before[to] for to, delayed in edges[task] if to in before]
        if task in windows:
            windows[task] = range(windows[task].start, math.floor(min([windows[task].stop, *bounds])))
            before[task] = windows[task].stop - 1
        elif bounds:
            before[task] = min(bounds)
