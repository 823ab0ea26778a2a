"""A lower bound on the iteration time of every topology in a box, under any way of sharing.

A box gives each variable a least and a most count. No pipeline is faster than with each transfer alone on its link at
the box's most, which says when each stage's sync is released. Then the work that must cross a lane, or leave a block,
between a release and an optimizer step has to fit into the time between them.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from delta_ocs.compiled import Floats, Ints, compiled
from delta_ocs.simulate.windows import heads
from delta_ocs.solve.problem import Problem
from delta_ocs.workload.channels import EMBED, FWD, SYNC
from delta_ocs.workload.iteration import Workload

Box = tuple[Ints, Ints]

PLENTY = 2**30
_MAX_REMEMBERED = 100_000


class Rows(NamedTuple):
    """Lists of (key, weight). Row r is entries `first[r]` up to `first[r + 1]`."""

    first: Ints
    key: Ints
    weight: Floats


def _rows(rows: Iterable[Iterable[tuple[int, float]]]) -> Rows:
    lists = list(map(list, rows))
    key, weight = np.array([entry for row in lists for entry in row], np.float64).reshape(-1, 2).T
    return Rows(np.cumsum([0, *map(len, lists)]), key.astype(np.int64), weight.copy())


class _Cuts(NamedTuple):
    """Sets of links, and the syncs that must cross them."""

    links: Rows
    """Variables, and how many of their links."""
    syncs: Rows
    """Stages, and the seconds that a sync takes at the speed of its NICs."""
    copies: Floats
    """For each entry of `syncs`, the flows of all such syncs together."""
    tail_seconds: Floats
    """For each stage, the least time from the end of its sync to the end of the iteration."""


class Relaxation:
    """`variable` is that of each link, or -1 for a link that is left out: it takes one port and slows nothing.

    `flows` is, for each channel, the flows on its lane that are known to move in step with it, its own included.
    """

    def __init__(self, problem: Problem, workload: Workload, variable: Ints, flows: Floats | None = None) -> None:
        job, channels = workload.job, workload.channels
        self.workload, self.variable, self._floor = workload, variable, problem.floor()
        self.sizes = np.append(np.bincount(variable[variable >= 0]), 0)
        """The links of each variable. A last one, fixed at plenty, stands for those left out."""
        of_link = dict(zip(job.links, variable.tolist()))
        limits: dict[tuple[int, tuple[tuple[int, int], ...]], None] = {}
        for limit in problem.limits:
            terms = Counter(of_link[link] for link in limit.links)
            limits[limit.circuits - terms.pop(-1, 0), tuple(sorted(terms.items()))] = None
        self.limits = [terms for _, terms in limits]
        self._limits, self._most = _rows(self.limits), np.array([most for most, _ in limits], np.int64)

        flows = np.full(len(channels.kind), job.gpus_per_stage) if flows is None else flows
        hops: defaultdict[int, list[tuple[int, int, float]]] = defaultdict(list)
        forward = channels.kind == FWD
        columns = (channels.replica, channels.stage, variable[channels.link], flows)
        for replica, *hop in zip(*(column[forward].tolist() for column in columns)):
            hops[replica].append(tuple(hop))
        self._pipelines = {tuple(hops[replica]): replica for replica in range(len(job.placement))}
        embeds = np.flatnonzero(channels.kind == EMBED)
        sharing = np.bincount(channels.lane[embeds])[channels.lane[embeds]] * job.gpus_per_stage
        self._exchanges = set(zip(variable[channels.link[embeds]].tolist(), sharing.tolist()))
        self.pipelined = np.setdiff1d(variable[channels.link[channels.kind != SYNC]], -1)
        """The variables that pipelines and tied embeddings depend on."""
        self._stage_ends: dict[tuple[tuple[int, float], ...], Floats] = {}
        self._cuts = self._sync_cuts()

    @cached_property
    def whole(self) -> Box:
        """All that keep the limits, but for those in which a link has more circuits than it has flows."""
        least = np.ones_like(self.sizes)
        least[self.variable], least[-1] = self._floor, PLENTY
        most, channels = least.copy(), self.workload.channels
        flows = np.bincount(channels.lane)[channels.lane] * self.workload.job.gpus_per_stage
        np.maximum.at(most, self.variable[channels.link], flows)
        _keep_limits(self._limits, self._most, least, most)
        return least, most

    def tighten(self, box: Box, seconds: float) -> Box | None:
        """A smaller box with all of this one's topologies that keep the limits and may take no longer than this."""
        least, most = box[0].copy(), box[1].copy()
        while True:
            before, (cuts, released, floor) = most[self.pipelined].tobytes(), self._around_syncs(most)
            if floor > seconds or not _propagate(cuts, self._limits, self._most, released, seconds, least, most):
                return None
            if most[self.pipelined].tobytes() == before:
                return least, most

    def bound(self, counts: Ints) -> float:
        """No topology with at most these counts is faster."""
        cuts, released, floor = self._around_syncs(counts)
        return max(floor, _latest(cuts, released, counts))

    def _around_syncs(self, counts: Ints) -> tuple[_Cuts, Floats, float]:
        """The cuts with the least time after each stage's sync, the releases, and the end if only NICs slow a sync."""
        workload, cuts, exits = self.workload, self._cuts, self.released(counts)
        if tied := workload.job.tied_stages:
            slowdown = max([1.0, *(flows / counts[variable] for variable, flows in self._exchanges)])
            cuts = cuts._replace(tail_seconds=cuts.tail_seconds.copy())
            cuts.tail_seconds[tied] = workload.embedding_seconds * slowdown + cuts.tail_seconds[tied].max()
        stages = len(cuts.tail_seconds)
        # In a block or not, a GPU sends all its ring bytes at the speed of one NIC.
        synced = np.maximum(exits[:stages] + workload.ring_seconds, exits[-stages:])
        return cuts, exits[:stages], float((synced + cuts.tail_seconds).max())

    def released(self, counts: Ints) -> Floats:
        """The soonest that each of the pipelines' exits is reached."""
        ends, circuits = [], counts.tolist()
        if len(self._stage_ends) > _MAX_REMEMBERED:
            self._stage_ends.clear()
        for hops, replica in self._pipelines.items():
            key = tuple((stage, max(flows / circuits[variable], 1.0)) for stage, variable, flows in hops)
            if key not in self._stage_ends:
                dag, transfer, exits = self.workload.pipeline(replica)
                seconds = dag.seconds.copy()
                for stage, slowdown in key:
                    seconds[transfer[0, stage]] *= slowdown
                    seconds[transfer[1, (stage + 1) % len(self.workload.job.stages)]] *= slowdown
                self._stage_ends[key] = heads(dag, seconds)[exits]
            ends.append(self._stage_ends[key])
        released: Floats = ends[0] if len(ends) == 1 else np.max(ends, axis=0)
        return released

    def _sync_cuts(self) -> _Cuts:
        """Each lane is a cut. So are a block's lanes together, since a stage's two ring hops share their NICs."""
        job, channels = self.workload.job, self.workload.channels
        speed = job.port_bytes_per_second
        sent: defaultdict[object, Counter[tuple[int, int]]] = defaultdict(Counter)
        links: defaultdict[object, dict[int, int]] = defaultdict(dict)
        alone_seconds = channels.transfer_bytes / speed
        columns = (channels.replica, channels.stage, channels.lane, self.variable[channels.link], alone_seconds)
        for replica, stage, lane, variable, seconds in zip(*(each[channels.kind == SYNC].tolist() for each in columns)):
            for cut in (lane, job.placement[replica][stage]):
                sent[cut][replica, stage] += seconds
                links[cut][lane] = variable
        distinct = dict.fromkeys(
            (
                tuple(sorted(Counter(links[cut].values()).items())),
                tuple(sorted(Counter((stage, seconds) for (_, stage), seconds in sent[cut].items()).items())),
            )
            for cut in sent
            if -1 not in links[cut].values()
        )
        return _Cuts(
            _rows(own for own, _ in distinct),
            _rows((sync for sync, _ in syncs) for _, syncs in distinct),
            np.array([copies * job.gpus_per_stage for _, syncs in distinct for _, copies in syncs], np.float64),
            self.workload.optimizer_seconds,
        )


@compiled
def _squeeze(cuts: _Cuts, cut: int, released: Floats, seconds: float, circuits: float) -> tuple[float, float]:
    """The circuits that a cut needs to end by `seconds`, and how soon it can end with `circuits`."""
    first, last = cuts.syncs.first[cut], cuts.syncs.first[cut + 1]
    needed = soonest = 0.0
    for closing in range(first, last):
        tail = cuts.tail_seconds[cuts.syncs.key[closing]]
        if closing > first and tail == cuts.tail_seconds[cuts.syncs.key[closing - 1]]:
            continue
        for opening in range(first, last):
            head, work = released[cuts.syncs.key[opening]], 0.0
            for sync in range(first, last):
                stage = cuts.syncs.key[sync]
                outside = max(head - released[stage], 0.0) + max(tail - cuts.tail_seconds[stage], 0.0)
                work += cuts.copies[sync] * max(cuts.syncs.weight[sync] - outside, 0.0)
            if work > 0:
                needed = max(needed, work / max(seconds - head - tail, 0.0))
                soonest = max(soonest, head + work / circuits + tail)
    return needed, soonest


@compiled
def _total(rows: Rows, row: int, counts: Ints) -> float:
    total = 0.0
    for entry in range(rows.first[row], rows.first[row + 1]):
        total += rows.weight[entry] * counts[rows.key[entry]]
    return total


@compiled
def _latest(cuts: _Cuts, released: Floats, counts: Ints) -> float:
    latest = 0.0
    for cut in range(len(cuts.links.first) - 1):
        latest = max(latest, _squeeze(cuts, cut, released, 0.0, _total(cuts.links, cut, counts))[1])
    return latest


@compiled
def _keep_limits(limits: Rows, allowed: Ints, least: Ints, most: Ints) -> bool:
    for limit in range(len(allowed)):
        spare = allowed[limit] - _total(limits, limit, least)
        if spare < 0:
            return False
        for entry in range(limits.first[limit], limits.first[limit + 1]):
            variable = limits.key[entry]
            most[variable] = min(most[variable], least[variable] + int(spare / limits.weight[entry]))
    return True


@compiled
def _propagate(
    cuts: _Cuts, limits: Rows, allowed: Ints, released: Floats, seconds: float, least: Ints, most: Ints
) -> bool:
    """Raise the least to what the cuts need and lower the most to what the limits leave, until neither moves."""
    needed = np.empty(len(cuts.links.first) - 1)
    for cut in range(len(needed)):
        needed[cut] = _squeeze(cuts, cut, released, seconds, 1.0)[0]
    raised = True
    while raised:
        if not _keep_limits(limits, allowed, least, most):
            return False
        raised = False
        for cut in range(len(needed)):
            spare = _total(cuts.links, cut, most) - needed[cut]
            if spare < 0:
                return False
            for entry in range(cuts.links.first[cut], cuts.links.first[cut + 1]):
                variable = cuts.links.key[entry]
                lowest = most[variable] - int(spare / cuts.links.weight[entry])
                if lowest > least[variable]:
                    least[variable], raised = lowest, True
    return True
