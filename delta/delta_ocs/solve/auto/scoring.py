"""The iteration time of the topologies of one space, under the problem's way of sharing."""

from collections import Counter
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from delta_ocs.compiled import Flags, Floats, Ints
from delta_ocs.simulate.network import nearness
from delta_ocs.simulate.schedule import Schedule
from delta_ocs.simulate.simulator import Simulator, Stretches, Timeline
from delta_ocs.simulate.windows import tails
from delta_ocs.solve.auto.branching import parts_of
from delta_ocs.solve.auto.relaxation import PLENTY, Relaxation
from delta_ocs.solve.auto.replanning import SAME, Replanning
from delta_ocs.solve.space import Space
from delta_ocs.workload.channels import EMBED, GATHER, SYNC
from delta_ocs.workload.symmetry import classify, resources_of

_MAX_STAGGERED_TASKS = 100_000
_PROGRAM_TASKS = 80_000
"""In a coarse space, a score's linear programs take about as long as simulating these."""


class Scorer:
    """Counts are those of the space's classes and a last one, as the relaxation takes them."""

    def __init__(self, space: Space, *, rate_control: bool) -> None:
        self.space = space
        self.rate_control = rate_control
        self.simulator = space.simulator
        job = space.problem.job
        channels = space.workload.channels
        iteration = space.simulator.iteration

        # How many channels of each kind use each resource. Gathers after the step meet nothing but each other.
        user, resource = resources_of(job, channels)
        piped = np.bincount(resource, channels.in_pipeline[user])
        opening = np.bincount(resource, channels.kind[user] == GATHER) * job.overlap_gather
        syncs = np.bincount(resource, channels.kind[user] == SYNC)
        embeds = np.bincount(resource, channels.kind[user] == EMBED)
        pipelines_meet_syncs = bool((piped * syncs).any())
        self._pipelines_contend = pipelines_meet_syncs or bool((piped + opening > 1).any())
        self._syncs_meet_embeds = bool((syncs * embeds).any())
        mixed = self._syncs_meet_embeds or pipelines_meet_syncs
        self._separable = not (mixed or (rate_control and self._pipelines_contend))

        in_step = None if rate_control else iteration.load[iteration.classes.channel, 0]
        self.relaxation = Relaxation(space.problem, space.workload, space.link_class, in_step)
        syncs_share_lanes = (syncs * (piped + embeds))[: 2 * len(space.link_class)].any()
        self.nearly_separable = not (self._separable or syncs_share_lanes or self.relaxation.is_phased)
        """Whether parts affect each other only through a NIC, or through the order of the pipelines' transfers."""
        self.exact = not rate_control or (self._separable and job.sync_pieces == 1)
        """Whether no rates could give a shorter time than a score."""
        self.parts = parts_of(self.relaxation, separable=self._separable)
        self.is_split = False
        if rate_control and self._pipelines_contend:
            self.simulator = _staggered(space)
        self._seconds = cache(self._seconds_of)
        self._released = cache(self._released_by)
        self._fair = lru_cache(maxsize=1)(self._fair_on)

    def __call__(self, counts: Ints) -> float:
        return self._seconds(counts.tobytes())

    def is_within(self, counts: Ints, seconds: float) -> bool:
        """Whether the score is at most this. Where the relaxation says no, nothing is simulated."""
        if self.relaxation.bound(counts) > seconds * SAME:
            return False
        # Planning rates takes several simulations and a linear program, and could only shorten the time.
        if self.rate_control and not self._separable and self._fair(counts.tobytes()).iteration_seconds <= seconds:
            return True
        return self(counts) <= seconds

    @property
    def tasks(self) -> int:
        """Those that a score simulates, at most."""
        iteration = self.simulator.iteration
        return len(iteration.channel) + (_PROGRAM_TASKS if self.rate_control and self.space.is_coarse else 0)

    def split(self) -> None:
        """Have the parts searched apart, though they are only nearly separable."""
        self.parts = parts_of(self.relaxation, separable=True)
        self.exact = False
        self.is_split = True

    def schedule(self, counts: Ints) -> Schedule:
        """The rates behind a score."""
        return self.simulator.whole.schedule(self._controlled(self.simulator.whole, counts)[1])

    def over(self, space: Space) -> "Scorer":
        """A scorer for the same job and sharing, with the classes of another space."""
        return Scorer(space.for_job_of(self.space), rate_control=self.rate_control)

    def score_of(self, circuits: Ints) -> float:
        """The time of any topology under fair sharing, in this space or not. Rates could only shorten it."""
        return self.space.simulator_for(circuits).fair(circuits).iteration_seconds

    def criticality(self, counts: Ints) -> Floats:
        """For each class, how long its links carry transfers that they slow down and that have little slack."""
        seconds = self._fair(counts.tobytes()).iteration_seconds
        delay = seconds - self.space.ideal_seconds
        return self._slowed_seconds(counts, lambda slack: nearness(slack, delay, seconds))

    def holds_up(self, counts: Ints, seconds: float) -> Flags:
        """For each class, whether it slows down a transfer on a path that is longer than this."""
        excess = self._fair(counts.tobytes()).iteration_seconds - seconds
        return self._slowed_seconds(counts, lambda slack: slack < excess) > 0

    def _slowed_seconds(self, counts: Ints, weight_of: Callable[[Floats], Floats | Flags]) -> Floats:
        """For each class, how long its links carry transfers that they slow down, weighted by their slack."""
        space = self.space
        iteration = space.simulator.iteration
        timeline = self._fair(counts.tobytes())
        dag = iteration.dag
        seconds = timeline.end - timeline.start
        slack = timeline.iteration_seconds - timeline.end - tails(dag, seconds)
        slowed = np.flatnonzero((iteration.channel >= 0) & (seconds > dag.seconds * (1 + 1e-6)))
        weight = seconds[slowed] * weight_of(slack[slowed])
        in_dag = np.bincount(iteration.channel[slowed], weight, len(iteration.uses))
        by_channel = in_dag + space.simulator.critical_in_bulk(timeline, weight_of(slack.clip(min=0.0)))
        link_class = space.link_class[iteration.channels.link]
        return np.bincount(link_class, by_channel[iteration.classes.channel], len(space.sizes)).astype(np.float64)

    def _fair_on(self, packed: bytes) -> Timeline:
        """The whole iteration under fair sharing. The last one is kept, since a local search asks for it twice."""
        return self.space.simulator.fair(np.frombuffer(packed, np.int64)[self.space.link_class])

    def _seconds_of(self, packed: bytes) -> float:
        counts = np.frombuffer(packed, np.int64).copy()
        simulator = self.simulator
        if not (self._separable or self.rate_control):
            return self._fair(packed).iteration_seconds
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
        """The better of fair sharing and least slack, with the ring transfers that end late planned again."""
        circuits = counts[self.space.link_class]
        timeline = simulator.fair(circuits, record=True)
        bound = self.relaxation.bound(counts)
        is_ordered = self._pipelines_contend or self.space.problem.job.sync_pieces > 1
        if is_ordered and timeline.iteration_seconds > bound * SAME:
            urgent = simulator.least_slack(circuits, record=True)
            timeline = urgent if urgent.iteration_seconds * SAME < timeline.iteration_seconds else timeline
        if timeline.iteration_seconds <= bound * SAME:
            return timeline.iteration_seconds, timeline.stretches
        replanning = Replanning(simulator, circuits, timeline)
        if self.relaxation.is_phased:
            replanning.hasten_gathers(self.relaxation.closing_seconds(counts))
        if not self._syncs_meet_embeds:
            replanning.hasten_syncs(bound)
        self.exact &= not replanning.gave_up
        return replanning.seconds, replanning.stretches


def _staggered(space: Space) -> Simulator:
    """Replicas in the same blocks need not move in step when rates are controlled: they do better taking turns."""
    job = space.problem.job
    seen = Counter[tuple[str, ...]]()
    turn = []
    for blocks in job.placement:
        turn.append(seen[blocks])
        seen[blocks] += 1
    if max(seen.values()) * space.simulator.iteration.tasks > _MAX_STAGGERED_TASKS:
        return space.simulator
    classes = classify(job, space.workload.channels, space.link_class, replica_labels=np.array(turn))
    return Simulator(space.workload.folded(classes))
