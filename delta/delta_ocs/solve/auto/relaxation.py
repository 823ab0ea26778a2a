"""A lower bound on the iteration time of every topology in a box, under any way of sharing.

A box gives each variable a least and a most count. No pipeline is faster than with each transfer alone on its link at
the box's most, which says when each stage's sync is released. With every later step at the speed of its NICs, that
gives a floor. The syncs that share a cut may delay the end past the floor, and so may the gathers. Every gather waits
for every sync, so the two delays add up.

It is a bound because each step only drops a constraint, and a DAG never ends later when a task gets shorter. It is also
monotone in the counts, which a simulation under fair sharing is not, so the box's most stands for the whole box.
"""

from collections import Counter, defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np

from delta_ocs.compiled import Flags, Floats, Ints
from delta_ocs.simulate.windows import heads, tails
from delta_ocs.solve.auto.cuts import Limits, Windows, cuts_of, keep_limits, propagate, rows_of, soonest_ends
from delta_ocs.solve.auto.releases import MAX_REMEMBERED, Hop, Releases
from delta_ocs.solve.problem import Problem
from delta_ocs.workload.channels import EMBED, GATHER, SYNC, count_alike
from delta_ocs.workload.iteration import Workload
from delta_ocs.workload.steps import OPTIMIZER

Box = tuple[Ints, Ints]

PLENTY = 2**30
_TASKS_PER_BOX = 500


class _Relaxed(NamedTuple):
    """The ending on one topology."""

    windows: Windows
    floor: float
    delays: list[float]
    """Past the floor, for the syncs and for any gathers."""


class Relaxation:
    """`variable` is that of each link, or -1 for a link that is left out: it takes one port and slows nothing.

    `flows` is, for each channel, the flows on its lane that are known to move in step with it, its own included.
    """

    def __init__(self, problem: Problem, workload: Workload, variable: Ints, flows: Floats | None = None) -> None:
        job = workload.job
        channels = workload.channels
        self.workload = workload
        self.variable = variable
        self._floor = problem.floor()
        self.sizes = np.append(np.bincount(variable[variable >= 0]), 0)
        """The links of each variable. A last one, fixed at plenty, stands for those left out."""
        limits = _distinct_limits(problem, variable)
        self.limits = [terms for _, terms in limits]
        self._limits = Limits(rows_of(self.limits), np.array([circuits for circuits, _ in limits], np.int64))

        # The channels of one stream of a gang start together, and it ends with the last of them.
        stream = (channels.role, channels.replica // job.gang_size)
        together = np.where(channels.in_pipeline, count_alike(*stream, channels.lane), 1) * float(job.gpus_per_stage)
        flows = together if flows is None else np.maximum(flows, together)
        self._least_slowdown = _least_slowdowns(problem, workload)
        piped = self._hops_by_gang(channels.in_pipeline, flows)
        pipelines = {tuple(piped[gang]): gang * job.gang_size for gang in range(len(workload.gangs))}
        opens = (channels.kind == GATHER) & job.overlap_gather
        opening = {hop for hops in self._hops_by_gang(opens, flows).values() for hop in hops}
        self.released = Releases(workload, pipelines, opening)
        embeds = channels.kind == EMBED
        sharing = np.bincount(channels.lane, embeds)[channels.lane].astype(np.float64) * job.gpus_per_stage
        self._exchanges = {hop for hops in self._hops_by_gang(embeds, sharing).values() for hop in hops}
        self.pipelined = np.setdiff1d(variable[channels.link[~channels.in_ring | opens]], -1)
        """The variables that pipelines and tied embeddings depend on."""

        self.is_phased = job.gathers_after_step
        """Whether the slowest sync and the slowest gather add up, which ties all rings together."""
        self._cuts = [cuts_of(workload, variable, kind) for kind in ((SYNC, GATHER) if self.is_phased else (SYNC,))]
        self._endings: dict[bytes, tuple[Windows, float]] = {}

    @cached_property
    def whole(self) -> Box:
        """All that keep the limits, but for those in which a link has more circuits than it has flows."""
        channels = self.workload.channels
        least = np.ones_like(self.sizes)
        least[self.variable] = self._floor
        least[-1] = PLENTY
        most = least.copy()
        # A gather never runs beside the sync of its own hop, which is counted.
        hops = np.bincount(channels.lane[channels.kind != GATHER])[channels.lane]
        np.maximum.at(most, self.variable[channels.link], hops * self.workload.job.gpus_per_stage)
        keep_limits(self._limits, least, most)
        return least, most

    @cached_property
    def cost(self) -> int:
        """The work of tightening a box, as a number of simulated tasks that take about as long."""
        return _TASKS_PER_BOX + self.released.cost

    def tighten(self, box: Box, seconds: float) -> Box | None:
        """A smaller box with all of this one's topologies that keep the limits and may take no longer than this."""
        least = box[0].copy()
        most = box[1].copy()
        # A change in these changes what the cuts need.
        watched = slice(None) if self.is_phased else self.pipelined
        while True:
            before = most[watched].tobytes()
            windows, floor, delays = self._relaxed(most)
            if floor + sum(delays) > seconds:
                return None
            for cuts, delay in zip(self._cuts, delays):
                if not propagate(cuts, self._limits, windows, seconds - (sum(delays) - delay), least, most):
                    return None
            if most[watched].tobytes() == before:
                return least, most

    def bound(self, counts: Ints) -> float:
        """No topology with at most these counts is faster."""
        _, floor, delays = self._relaxed(counts)
        return floor + sum(delays)

    def closing_seconds(self, counts: Ints) -> float:
        """For a job that gathers after its step, the least time from the end of the last sync to the iteration's."""
        windows, floor, delays = self._relaxed(counts)
        return float(floor - windows.head[self.workload.ending.moment[OPTIMIZER, 0, 0]] + delays[1])

    def laggards(self, box: Box) -> list[int]:
        """Variables to raise, so that the pipelines end as soon at the box's least as they do at its most."""
        least, most = box
        soonest = self._relaxed(most).windows.head[: self.workload.ending.given]
        return self.released.laggards(least, soonest, least < most)

    def shortfalls(self, box: Box, seconds: float) -> list[int]:
        """The open variables of the cuts that are too thin for this time at the box's least.

        Tightening leaves such cuts where several links can make up what is missing.
        """
        least, most = box
        windows, floor, delays = self._relaxed(least)
        variables: list[int] = []
        for cuts, delay in zip(self._cuts, delays):
            is_late = soonest_ends(cuts, windows, least) > max(seconds - (sum(delays) - delay), floor)
            own = cuts.links.key[np.repeat(is_late, np.diff(cuts.links.first))]
            variables += own[least[own] < most[own]].tolist()
        return variables

    def _relaxed(self, counts: Ints) -> _Relaxed:
        key = counts[self.pipelined].tobytes()
        if key not in self._endings:
            if len(self._endings) * len(self.workload.ending.steps) > MAX_REMEMBERED:
                self._endings.clear()
            self._endings[key] = self._at_nic_speed(counts)
        windows, floor = self._endings[key]
        delays = [float(soonest_ends(cuts, windows, counts).max(initial=floor)) - floor for cuts in self._cuts]
        return _Relaxed(windows, floor, delays)

    def _at_nic_speed(self, counts: Ints) -> tuple[Windows, float]:
        """The ending, and its end, if only the NICs slow the rings."""
        ending = self.workload.ending
        seconds = ending.skeleton.seconds.copy()
        seconds[: ending.given] = self.released(counts)
        circuits = counts.tolist()
        for hop in self._exchanges:
            moment = ending.moment[EMBED, hop.stage, 0]
            seconds[moment] = max(seconds[moment], ending.skeleton.seconds[moment] * hop.slowdown(circuits))
        head = heads(ending.skeleton, seconds)
        return Windows(head, tails(ending.skeleton, seconds)), float(head[-1])

    def _hops_by_gang(self, chosen: Flags, flows: Floats) -> defaultdict[int, dict[Hop, None]]:
        """The distinct ones, in order."""
        job = self.workload.job
        channels = self.workload.channels
        seconds = channels.transfer_bytes / job.port_bytes_per_second
        places = (channels.replica // job.gang_size, channels.kind, channels.stage, channels.part)
        figures = (self.variable[channels.link], flows, self._least_slowdown, seconds)
        hops: defaultdict[int, dict[Hop, None]] = defaultdict(dict)
        for gang, kind, stage, part, *hop in zip(*(column[chosen].tolist() for column in (*places, *figures))):
            hops[gang][Hop((kind, stage, part), *hop)] = None
        return hops


def _least_slowdowns(problem: Problem, workload: Workload) -> Floats:
    """For each channel: its stream is not over before all its hops have passed the sender's NICs and block's ports."""
    job = workload.job
    channels = workload.channels
    if not job.has_wide_groups:
        return np.ones(len(channels.kind))
    number = {name: index for index, name in enumerate(job.gpus_by_block)}
    sender = np.array([number[block] for link in job.links for block in link], np.int64)[channels.lane]
    entitled = dict(problem.ports)
    ports = np.array([entitled.get(name, 0) for name in number])[sender]
    through_ports = count_alike(channels.role, channels.replica // job.gang_size, sender) * job.gpus_per_stage / ports
    through_nics = count_alike(channels.role, channels.replica)
    return np.where(channels.in_pipeline, np.maximum(through_ports, through_nics), 1.0)


def _distinct_limits(problem: Problem, variable: Ints) -> list[tuple[int, tuple[tuple[int, int], ...]]]:
    """Each as the circuits that it allows, and the (variable, number of its links) that it covers."""
    of_link = dict(zip(problem.job.links, variable.tolist()))
    limits = []
    for limit in problem.limits:
        terms = Counter(of_link[link] for link in limit.links)
        left_out = terms.pop(-1, 0)
        limits.append((limit.circuits - left_out, tuple(sorted(terms.items()))))
    return list(dict.fromkeys(limits))
