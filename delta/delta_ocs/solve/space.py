"""The topologies that a search ranges over: one count for each class of links."""

from collections import Counter
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from delta_ocs.compiled import Ints
from delta_ocs.simulate.simulator import Simulator
from delta_ocs.solve.problem import Problem
from delta_ocs.workload.channels import SYNC
from delta_ocs.workload.iteration import Workload
from delta_ocs.workload.symmetry import Classes, classify, first_members

Counts = tuple[int, ...]
"""The circuits on each link of each class."""

_MANY_LINKS = 256
_NEAR = 6
"""From a link, that is as far as the transfers of the links that share a block with its neighbours."""
_FAR = 64


class Space:
    """Topologies in which links that play the same part have the same count. Different `labels` set links apart."""

    def __init__(self, problem: Problem, workload: Workload, labels: Ints | None = None) -> None:
        self.problem = problem
        self.workload = workload
        number = {link: index for index, link in enumerate(problem.job.links)}
        members = [[number[link] for link in limit.links] for limit in problem.limits]
        most = [limit.circuits for limit in problem.limits]
        groups = (
            np.array(most, np.int64),
            np.repeat(np.arange(len(most)), np.array([len(links) for links in members], np.int64)),
            np.array([link for links in members for link in links], np.int64),
        )
        floor = problem.floor()
        labels = floor + (0 if labels is None else labels * (floor.max(initial=0) + 1))
        alike = _alike_from_nearby(workload, labels, groups)
        self.is_coarse = alike is not None
        """Whether a class also holds links that differ only in what lies far from them."""
        self.link_class = classify(problem.job, workload.channels, labels, groups).link if alike is None else alike
        self.baselines: dict[str, Ints] = {}
        """Those that have been dealt. They do not depend on the classes, nor on the compute times."""
        self._classes_outside: dict[bytes, Classes] = {}
        self.sizes: list[int] = np.bincount(self.link_class).tolist()
        """The number of links in each class."""
        self.least: list[int] = floor[first_members(self.link_class)].tolist()
        """The fewest circuits for a link of each class."""
        class_of = self.link_class.tolist()
        rows = {
            (tuple(sorted(Counter(class_of[link] for link in links).items())), circuits)
            for links, circuits in zip(members, most)
        }
        self.limits: list[tuple[tuple[tuple[int, int], ...], int]] = sorted(rows)
        """Each distinct limit: the (class, number of its links) that it covers, and the circuits that it allows."""
        self.limits_of: list[list[tuple[int, int]]] = [[] for _ in self.sizes]
        """For each class, the (limit, number of its links there) that cover it."""
        for index, (terms, _) in enumerate(self.limits):
            for link_class, links in terms:
                self.limits_of[link_class].append((index, links))

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(self.workload.iteration(self.link_class))

    @cached_property
    def ideal_seconds(self) -> float:
        """Where pipeline transfers share a NIC, fair sharing can be slower on the ideal network than on a real one."""
        job = self.problem.job
        simulator = self.simulator
        seconds = simulator.ideal().iteration_seconds
        if job.pipelines_share_nics or job.overlap_gather:
            seconds = min(seconds, simulator.least_slack(np.full(len(job.links), 2**30)).iteration_seconds)
        return seconds

    def scaled(self, compute_scale: float) -> "Space":
        """The same topologies, for the job if it takes so many times as long to compute."""
        if compute_scale == 1:
            return self
        job = self.problem.job.scaled(compute_scale)
        return self._with(replace(self.problem, job=job), Workload(job))

    def for_job_of(self, other: "Space") -> "Space":
        """The same topologies, for the job of a space that differs in its compute times at most."""
        return self if other.workload is self.workload else self._with(other.problem, other.workload)

    def _with(self, problem: Problem, workload: Workload) -> "Space":
        space = copy(self)
        space.problem = problem
        space.workload = workload
        space.simulator = Simulator(workload.folded(self.simulator.iteration.classes))
        vars(space).pop("ideal_seconds", None)
        return space

    def simulator_for(self, circuits: Ints) -> Simulator:
        """A simulator that holds for a topology, which may lie outside this space."""
        if self.holds(circuits):
            return self.simulator
        key = circuits.tobytes()
        if key not in self._classes_outside:
            self._classes_outside[key] = classify(self.problem.job, self.workload.channels, circuits, hasty=True)
        return Simulator(self.workload.folded(self._classes_outside[key]))

    def alternating(self) -> "Space":
        """Lets the links of each even ring of blocks take two counts in turn.

        That is how a ring that runs both ways uses an odd port. One that runs one way is as slow as its thinnest link.
        """
        labels = np.zeros_like(self.link_class)
        for ring in self._two_way_rings():
            if len(ring) % 2 == 0:
                labels[ring] = np.arange(len(ring)) % 2
        return self if self.holds(labels) else Space(self.problem, self.workload, labels)

    @property
    def has_odd_ring(self) -> bool:
        """Whether some ring that runs both ways cannot alternate."""
        return any(len(ring) % 2 for ring in self._two_way_rings())

    def _two_way_rings(self) -> Iterator[Ints]:
        """The links of each stage's ring, in order, unless it crosses some twice."""
        if self.problem.job.ring == "OneWay":
            return
        channels = self.workload.channels
        onward = (channels.kind == SYNC) & (channels.part == 0)
        for stage in set(channels.stage[onward].tolist()):
            ring = channels.link[onward & (channels.stage == stage)]
            if len(set(ring.tolist())) == len(ring):
                yield ring

    def holds(self, counts: Ints) -> bool:
        """Whether the links of each class have one count."""
        return bool((counts == counts[first_members(self.link_class)][self.link_class]).all())

    def link_by_link(self) -> "Space":
        """The space of all topologies."""
        links = len(self.link_class)
        if len(self.sizes) == links:
            return self
        space = Space(self.problem, self.workload, np.arange(links))
        space.baselines = self.baselines
        return space

    def circuits(self, counts: Sequence[int]) -> Ints:
        """The circuits of each link."""
        return np.array(counts, np.int64)[self.link_class]

    def ports(self, counts: Sequence[int]) -> int:
        """All that a topology takes, two for each circuit."""
        return 2 * sum(count * size for count, size in zip(counts, self.sizes))

    def spare(self, counts: Sequence[int]) -> list[int]:
        """The circuits that each limit still allows. It is negative where the limit is broken."""
        return [most - sum(counts[link_class] * links for link_class, links in terms) for terms, most in self.limits]

    def room(self, link_class: int, spare: Sequence[int]) -> int:
        """How far a class's count can rise."""
        return min(spare[limit] // links for limit, links in self.limits_of[link_class])

    def use(self, link_class: int, more: int, spare: list[int]) -> None:
        """Update `spare` for a rise in a class's count."""
        for limit, links in self.limits_of[link_class]:
            spare[limit] -= more * links

    def largest(self) -> list[int]:
        """The most that each class can have while every other has one circuit a link."""
        spare = self.spare([1] * len(self.sizes))
        return [1 + self.room(link_class, spare) for link_class in range(len(self.sizes))]


def _alike_from_nearby(workload: Workload, labels: Ints, groups: tuple[Ints, Ints, Ints]) -> Ints | None:
    """The classes of links that look alike from nearby, if those are far fewer than the parts that they play.

    In a long ring that repeats a pattern, one seam sets every link apart, by how far it is from the seam. A search
    gains only when all the copies of the slowest link gain at once, which it would never find one link at a time.
    """
    job = workload.job
    if len(job.links) > _MANY_LINKS:
        near, far = (classify(job, workload.channels, labels, groups, reach=reach).link for reach in (_NEAR, _FAR))
        if 2 * (near.max() + 1) <= far.max() + 1:
            return near
    return None
