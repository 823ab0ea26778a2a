"""The iteration time of the topologies of one space, under the problem's way of sharing."""

import math
from collections import Counter
from functools import cache

import numpy as np

from delta_ocs.compiled import Floats, Ints
from delta_ocs.simulate.schedule import Schedule
from delta_ocs.simulate.simulator import Simulator, Stretches
from delta_ocs.simulate.windows import tails
from delta_ocs.solve.auto.branching import parts_of
from delta_ocs.solve.auto.relaxation import PLENTY, Relaxation
from delta_ocs.solve.auto.sync_rates import Syncs, fastest
from delta_ocs.solve.space import Space
from delta_ocs.workload.channels import EMBED, SYNC
from delta_ocs.workload.symmetry import classify, first_members, resources_of

_SAME = 1 + 1e-12
_MAX_STAGGERED_TASKS = 100_000


class Scorer:
    """Counts are those of the space's classes and a last one, as the relaxation takes them."""

    def __init__(self, space: Space, *, rate_control: bool) -> None:
        self.space, self.rate_control, self.simulator = space, rate_control, space.simulator
        channels, iteration = space.workload.channels, space.simulator.iteration
        user, resource = resources_of(space.problem.job, channels)
        piped, syncs, embeds = (
            np.bincount(resource, kind[user])
            for kind in (channels.in_pipeline, channels.kind == SYNC, channels.kind == EMBED)
        )
        self._pipelines_contend = bool((piped * (piped + syncs) > 1).any())
        self._syncs_meet_embeds = bool((syncs * embeds).any())
        mixed = self._syncs_meet_embeds or (piped * syncs).any()
        self._separable = not (mixed or (rate_control and self._pipelines_contend))
        lanes = 2 * len(space.link_class)
        self.nearly_separable = not self._separable and not (syncs * (piped + embeds))[:lanes].any()
        """Whether parts affect each other only through a NIC, or through the order of the pipelines' transfers."""
        self.exact = self._separable or not rate_control
        """Whether no rates could give a shorter time than a score."""
        in_step = None if rate_control else iteration.load[iteration.classes.channel, 0]
        self.relaxation = Relaxation(space.problem, space.workload, space.link_class, in_step)
        self.parts, self.is_split = parts_of(self.relaxation, separable=self._separable), False
        if rate_control and self._pipelines_contend:
            self.simulator = _staggered(space)
        self._kind = channels.kind[first_members(self.simulator.iteration.classes.channel)]
        self._seconds, self._released = cache(self._seconds_of), cache(self._released_by)

    def __call__(self, counts: Ints) -> float:
        return self._seconds(counts.tobytes())

    def split(self) -> None:
        """Have the parts searched apart, though they are only nearly separable."""
        self.parts, self.exact, self.is_split = parts_of(self.relaxation, separable=True), False, True

    def schedule(self, counts: Ints) -> Schedule:
        """The rates behind a score."""
        return self.simulator.schedule(self._controlled(self.simulator, counts)[1])

    def _seconds_of(self, packed: bytes) -> float:
        counts, simulator = np.frombuffer(packed, np.int64).copy(), self.simulator
        if self._separable:
            simulator = simulator.after(self._released(counts[self.relaxation.pipelined].tobytes()))
        if self.rate_control:
            return self._controlled(simulator, counts)[0]
        return simulator.fair(counts[self.space.link_class]).iteration_seconds

    def _released_by(self, packed: bytes) -> Floats:
        counts = np.full_like(self.relaxation.sizes, PLENTY)
        counts[self.relaxation.pipelined] = np.frombuffer(packed, np.int64)
        if not self._pipelines_contend:
            return self.relaxation.released(counts)
        return self.simulator.fair(counts[self.space.link_class]).end[self.simulator.iteration.sync_start]

    def _controlled(self, simulator: Simulator, counts: Ints) -> tuple[float, Stretches]:
        """The better of fair sharing and least slack, with the syncs that end late planned again by a program."""
        iteration, circuits = simulator.iteration, counts[self.space.link_class]
        timeline = simulator.fair(circuits, record=True)
        seconds = self.relaxation.bound(counts)
        if self._pipelines_contend and timeline.iteration_seconds > seconds * _SAME:
            urgent = simulator.least_slack(circuits, record=True)
            timeline = urgent if urgent.iteration_seconds * _SAME < timeline.iteration_seconds else timeline
        first, stretches = iteration.sync_start[0], timeline.stretches
        if timeline.iteration_seconds <= seconds * _SAME or self._syncs_meet_embeds:
            return timeline.iteration_seconds, stretches
        kind = np.append(self._kind, -1)[iteration.channel]
        is_sync = kind == SYNC
        took = timeline.end - timeline.start
        tail, tasks = tails(iteration.dag, np.where(is_sync, 0.0, took)), np.flatnonzero(is_sync)
        finish = timeline.end + tail
        seconds = max(seconds, finish[iteration.sync_start].max())
        pools, pipelines = simulator.pool[iteration.channel[tasks]], stretches[stretches[:, 0] < first]
        for pool in dict.fromkeys(pools[np.argsort(-finish[tasks])].tolist()):
            own = tasks[pools == pool]
            if (latest := finish[own].max()) <= seconds * _SAME:
                break
            syncs = Syncs(own, timeline.start[own], tail[own])
            if not (planned := fastest(iteration, syncs, iteration.capacity(circuits), pipelines, (seconds, latest))):
                self.exact, seconds = False, latest
                break
            seconds = max(seconds, planned[0])
            stretches = np.concatenate([stretches[~np.isin(stretches[:, 0], own)], planned[1]])
        if len(embeds := np.flatnonzero(kind == EMBED)):
            # The tied stages' syncs may now end at any time that leaves room for the exchange.
            stretches[np.isin(stretches[:, 0], embeds), 1:3] += seconds - finish[embeds[0] - 1]
        return float(seconds), stretches

    def volume(self, seconds: float, *, link_by_link: bool = False) -> float:
        """The logarithm of about how many topologies a search for one this fast may have to score."""
        if not (box := self.relaxation.tighten(self.relaxation.whole, seconds)):
            return 0.0
        widths = np.log10(box[1] - box[0] + 1) * (self.relaxation.sizes if link_by_link else 1)
        return math.fsum(widths[self.relaxation.pipelined]) + max(math.fsum(widths[part]) for part in self.parts)


def _staggered(space: Space) -> Simulator:
    """Replicas in the same blocks need not move in step when rates are controlled: they do better taking turns."""
    job, seen = space.problem.job, Counter[tuple[str, ...]]()
    turn = []
    for blocks in job.placement:
        turn.append(seen[blocks])
        seen[blocks] += 1
    if max(seen.values()) * len(space.simulator.iteration.channel) > _MAX_STAGGERED_TASKS:
        return space.simulator
    classes = classify(job, space.workload.channels, space.link_class, replica_labels=np.array(turn))
    return Simulator(space.workload.folded(classes))
