"""When the pipelines release the syncs at the soonest, if each transfer has its lane to itself."""

from collections.abc import Collection, Mapping
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from delta_ocs.compiled import Flags, Floats, Ints
from delta_ocs.simulate.windows import heads
from delta_ocs.workload.channels import Stream
from delta_ocs.workload.iteration import Workload

MAX_REMEMBERED = 100_000
_TASKS_PER_HOP = 5
_RELAXED_PER_SIMULATED = 4
_MOST_TIMED_ANEW = 20_000
"""Tasks for each box, on average. A pipeline with few hops has few distinct timings, which are soon all remembered."""


class Hop(NamedTuple):
    """A transfer that is timed as if it had its lane to itself and to those that move in step with it."""

    stream: Stream
    variable: int
    flows: float
    least_slowdown: float
    """From what starts with it and shares its NICs, or its block's ports, on any topology."""
    seconds: float
    """At the speed of its NICs."""

    @property
    def stage(self) -> int:
        return self.stream[1]

    def slowdown(self, circuits: list[int]) -> float:
        return max(self.flows / circuits[self.variable], self.least_slowdown)


class Releases:
    """`pipelines` has a replica for each distinct set of hops, and `opening` has the gathers that they wait for.

    A search changes few counts at a time, so only the pipelines that use those are timed again.
    """

    def __init__(self, workload: Workload, pipelines: Mapping[tuple[Hop, ...], int], opening: Collection[Hop]) -> None:
        self._workload = workload
        self._replicas = list(pipelines.values())
        self._opening = opening
        self._hops = [hop for hops in pipelines for hop in hops]
        sizes = [len(hops) for hops in pipelines]
        self._spans = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        """Where each pipeline's hops are. The next four have an entry for each hop."""
        self._pipeline = np.repeat(np.arange(len(sizes)), sizes)
        self._variable = np.array([hop.variable for hop in self._hops], np.int64)
        self._circuit_seconds = np.array([hop.seconds * hop.flows for hop in self._hops])
        self._counts = np.zeros_like(self._variable)
        self._gathered: tuple[float, ...] | None = None
        self._exits = np.zeros((len(sizes), workload.ending.given))
        """Those of each pipeline, with `_counts` on its hops and the opening's ends at `_gathered`."""
        self._by_counts: dict[object, Floats] = {}
        self._by_slowdowns: dict[object, Floats] = {}

    @property
    def cost(self) -> int:
        """The work of timing every pipeline, as a number of simulated tasks that take about as long."""
        tasks = sum(len(self._workload.pipeline(replica).dag.seconds) for replica in self._replicas)
        if not self._workload.job.has_wide_groups:
            tasks = min(tasks, _MOST_TIMED_ANEW)
        return tasks // _RELAXED_PER_SIMULATED + _TASKS_PER_HOP * len(self._variable)

    def __call__(self, counts: Ints) -> Floats:
        """The soonest that each exit is reached in every pipeline."""
        self._update(counts)
        released: Floats = self._exits.max(axis=0)
        return released

    def laggards(self, counts: Ints, released: Floats, is_open: Flags) -> list[int]:
        """The open variables of the pipelines that end later than `released`: the latest, and the costliest, first."""
        self._update(counts)
        lag = (self._exits - released).max(axis=1)[self._pipeline]
        hops = np.flatnonzero((lag > 0) & is_open[self._variable])
        order = np.lexsort((-self._circuit_seconds[hops] / self._counts[hops], -lag[hops]))
        variables: list[int] = self._variable[hops[order]].tolist()
        return variables

    def _update(self, counts: Ints) -> None:
        if len(self._by_counts) > MAX_REMEMBERED:
            self._by_counts.clear()
            self._by_slowdowns.clear()
        circuits = counts.tolist()
        gathered = self._opening_ends(circuits)
        own = counts[self._variable]
        changed = set(self._pipeline[own != self._counts].tolist())
        for pipeline in changed if gathered == self._gathered else range(len(self._spans)):
            key = (pipeline, own[self._spans[pipeline]].tobytes(), gathered)
            if key not in self._by_counts:
                self._by_counts[key] = self._exits_of(pipeline, circuits, gathered)
            self._exits[pipeline] = self._by_counts[key]
        self._counts = own
        self._gathered = gathered

    def _opening_ends(self, circuits: list[int]) -> tuple[float, ...]:
        ends = [step.least_seconds for step in self._workload.opening.steps]
        for hop in self._opening:
            ends[hop.stage] = max(ends[hop.stage], hop.seconds * hop.slowdown(circuits))
        return tuple(ends)

    def _exits_of(self, pipeline: int, circuits: list[int], gathered: tuple[float, ...]) -> Floats:
        """Pipelines that are cut at the same places and slowed alike share an answer."""
        slowest: dict[Stream, float] = {}
        for hop in self._hops[self._spans[pipeline]]:
            slowest[hop.stream] = max(slowest.get(hop.stream, 1.0), hop.slowdown(circuits))
        key = (tuple(slowest.items()), gathered)
        if key not in self._by_slowdowns:
            self._by_slowdowns[key] = self._timed(self._replicas[pipeline], slowest, gathered)
        return self._by_slowdowns[key]

    def _timed(self, replica: int, slowdowns: Mapping[Stream, float], gathered: tuple[float, ...]) -> Floats:
        pipeline = self._workload.pipeline(replica)
        seconds = pipeline.dag.seconds.copy()
        seconds[pipeline.entries] = gathered
        for stream, slowdown in slowdowns.items():
            seconds[pipeline.transfer[stream]] *= slowdown
        return heads(pipeline.dag, seconds)[pipeline.exits]
