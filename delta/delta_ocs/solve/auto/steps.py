"""The two steps of a search: the least score, and then the fewest ports within the tolerance."""

import math
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from delta_ocs.compiled import Ints
from delta_ocs.solve.auto.branching import FASTER, Branching, Candidate, Goal
from delta_ocs.solve.auto.effort import Allowance, Stint
from delta_ocs.solve.auto.fitting import fit, leanest
from delta_ocs.solve.auto.improve import climbed, dealt, regrown, reweighted, trimmed
from delta_ocs.solve.auto.relaxation import PLENTY
from delta_ocs.solve.auto.scoring import Scorer
from delta_ocs.solve.auto.worst_case import WorstCase
from delta_ocs.solve.baselines import CLAIMS, baseline
from delta_ocs.solve.problem import ROUNDING
from delta_ocs.solve.space import Space
from delta_ocs.workload.symmetry import first_members

_QUICK_BOXES = 3_000
_BOXES_PER_SECOND = 2_000
"""Effort is counted in boxes where it can be, so that the same input gives the same plan on any machine."""
_MAX_VOLUME = 14
"""The logarithm of the most topologies that branching has any hope for."""
_MAX_JOINT_VOLUME = 5
"""Past this, parts that hardly affect each other are searched apart, which gives no proof."""
_MAX_REFINING_WORK = 8.3
"""The logarithm of the most topologies × tasks for which every link gets a count of its own."""
_MAX_ODD_RING_WORK = 10**7
"""The same for an odd ring, in the tasks that are simulated to take one circuit from each link in turn."""
_MOSTLY_DISTINCT = 0.5
"""Where the classes are this share of the links, a count for each link costs little more, and gives a bound."""
_CLOSE = 1.001
"""A score within this factor of the bound is left to single moves. Dealing all ports again would not come as near."""

Objective = TypeVar("Objective", Scorer, WorstCase)


class Best(NamedTuple, Generic[Objective]):
    """A topology, with the scorer in whose space it lies."""

    scorer: Objective
    candidate: Candidate

    @property
    def circuits(self) -> Ints:
        return self.candidate.counts[self.scorer.space.link_class]

    @property
    def score(self) -> float:
        return self.candidate.seconds


class Search(Generic[Objective]):
    """Keeps the best topology so far. Call `branch_briefly`, `finish` and `save_ports`, in that order."""

    def __init__(self, scorer: Objective, stint: Stint, starts: Sequence[Ints] = ()) -> None:
        """`starts` are topologies that are likely to be good."""
        self._scorers: list[Objective] = [scorer]
        self._stint = stint
        self._boxes = _QUICK_BOXES + stint.time_limit_seconds * _BOXES_PER_SECOND
        self._closed = False
        self._can_fit = not scorer.space.problem.job.has_wide_groups
        """The relaxation of wide groups is too loose, and too slow, to take counts from."""
        self.best: Best[Objective] = Best(scorer, dealt(scorer))
        self.bound = 0.0
        """No topology at all has a lower score."""
        for circuits in starts:
            self._consider(circuits)

    def branch_briefly(self) -> None:
        """This closes most searches, and gives the others a topology to start from."""
        scorer = self._scorers[0]
        if scorer.nearly_separable and _volume(scorer, self.best.score) > _MAX_JOINT_VOLUME:
            scorer.split()
        self._closed = self._lower_score(scorer, _QUICK_BOXES, self._stint.until(0.2))

    def finish(self, bound: float) -> None:
        """Find the least score. None is below `bound`."""
        scorer = self._scorers[0]
        self.bound = bound
        # The baselines lie outside a coarse space, so even its best may lose to one.
        if not self._closed or scorer.space.is_coarse:
            target = self._fit(self._stint.until(0.45)) if self._can_fit else bound
            self._improve(target, self._stint.until(0.6))
            self._closed = self._lower_score(scorer, self._boxes, self._stint.until(0.7))
        space = scorer.space
        is_whole = _is_whole(space)
        if self._closed and not is_whole and self._is_worth_refining():
            self._scorers.append(scorer.over(space.link_by_link()))
            if self.bound < self.best.score * (1 - ROUNDING):
                is_whole = self._lower_score(self._scorers[-1], self._boxes, self._stint.until(0.8))
        if self._closed and is_whole and self._scorers[-1].exact:
            self.bound = self.best.score * FASTER

    def save_ports(self) -> None:
        """Find the fewest ports whose score is within the problem's tolerance of the least."""
        slowest = self.best.scorer.space.problem.slowest_accepted(self.best.score)
        boxes = self._boxes if self._closed else _QUICK_BOXES
        for scorer in self._scorers:
            goal = Goal(slowest, int(self.best.circuits.sum()), self.best.score * FASTER)
            is_least = self._branch(scorer, goal, boxes, self._stint.until(0.9))
            if not is_least or scorer.is_split:
                self._move_to(scorer)
                allowance = self._stint.until(1.0)
                if not is_least and self._can_fit:
                    self._slim(slowest, allowance)
                self._keep(trimmed(self.best.scorer, self.best.candidate, slowest, allowance))

    def _is_worth_refining(self) -> bool:
        """Whether to search again with a count for each link. A small job always is.

        So is a moderate one with an odd ring that runs both ways. Its links can lean on their neighbours, as in an
        even ring, but no pattern of counts repeats all the way round.
        """
        scorer = self._scorers[0]
        problem = scorer.space.problem
        replicas = len(problem.job.placement)
        if scorer.space.has_odd_ring and len(problem.job.links) * replicas * scorer.tasks <= _MAX_ODD_RING_WORK:
            return True
        volume = _volume(scorer, problem.slowest_accepted(self.best.score), link_by_link=True)
        return volume + math.log10(scorer.tasks) <= _MAX_REFINING_WORK

    def _fit(self, allowance: Allowance) -> float:
        """Try the counts that suit the relaxation best. Returns a score that nothing in their space beats."""
        scorer = self._scorers[0]
        space = scorer.space
        if not _is_whole(space) and len(space.sizes) > _MOSTLY_DISTINCT * len(space.link_class):
            scorer = scorer.over(space.link_by_link())
        found = fit(scorer.relaxation, self.bound, self.best.score, allowance)
        if _is_whole(scorer.space):
            self.bound = found.bound
        if found.least is not None:
            candidate = dealt(scorer, least=found.least)
            if candidate.seconds < self.best.score * FASTER:
                self.best = Best(scorer, candidate)
        return found.bound

    def _slim(self, slowest: float, allowance: Allowance) -> None:
        """Go down to the counts that the relaxation needs, and back up where the simulator needs more.

        Those may have more circuits than now on some links, since faster pipelines let the rings do with fewer.
        """
        scorer, best = self.best
        for most in (scorer.relaxation.whole[1], best.counts):
            lean = leanest(scorer.relaxation, best.counts, most, slowest, allowance)
            if lean is None:
                return
            ample = best if (lean <= best.counts).all() else dealt(scorer, least=lean)
            if ample.seconds <= slowest:
                slim = Best(scorer, regrown(scorer, lean, ample, slowest, allowance))
                if slim.circuits.sum() < self.best.circuits.sum():
                    self.best = slim
                    return

    def _improve(self, bound: float, allowance: Allowance) -> None:
        """Local search, from the best of what we have, dealing by critical traffic, and the three baselines."""
        if self.best.score <= self.bound * (1 + ROUNDING):
            return
        if self.best.score > bound * _CLOSE:
            self._keep(reweighted(self.best.scorer, self.best.candidate, allowance))
        whole = self.best.scorer.space.link_by_link()
        for name in CLAIMS:
            self._consider(baseline(whole, name))
        limit_seconds = self._stint.time_limit_seconds
        self._keep(climbed(self.best.scorer, self.best.candidate, bound * (1 + ROUNDING), limit_seconds, allowance))

    def _consider(self, circuits: Ints) -> None:
        """Take this topology if it is better. Only then does it get a space of its own, which can be far larger."""
        scorer = self.best.scorer
        space = scorer.space
        if not space.holds(circuits):
            if scorer.score_of(circuits) >= self.best.score * FASTER:
                return
            scorer = scorer.over(Space(space.problem, space.workload, circuits))
        counts = _counts_in(scorer.space, circuits)
        if scorer(counts) < self.best.score * FASTER:
            self.best = Best(scorer, Candidate(counts, scorer(counts)))

    def _move_to(self, scorer: Objective) -> None:
        """Go on in this scorer's space, if it is finer than the present one."""
        space = scorer.space
        if len(space.sizes) > len(self.best.scorer.space.sizes) and space.holds(self.best.circuits):
            counts = _counts_in(space, self.best.circuits)
            if scorer(counts) * FASTER <= self.best.score:
                self.best = Best(scorer, Candidate(counts, scorer(counts)))

    def _keep(self, candidate: Candidate) -> None:
        self.best = Best(self.best.scorer, candidate)

    def _lower_score(self, scorer: Objective, boxes: float, allowance: Allowance) -> bool:
        return self._branch(scorer, Goal(self.best.score * FASTER), boxes, allowance)

    def _branch(self, scorer: Objective, goal: Goal, boxes: float, allowance: Allowance) -> bool:
        """Whether the branching closed, so that nothing in the scorer's space meets the goal better."""
        if _volume(scorer, goal.seconds) > _MAX_VOLUME:
            return False
        branching = Branching(scorer.relaxation, scorer.parts, scorer, allowance, boxes)
        if found := branching.best(goal):
            self.best = Best(scorer, found)
        return branching.closed


def _is_whole(space: Space) -> bool:
    return len(space.sizes) == len(space.link_class)


def _counts_in(space: Space, circuits: Ints) -> Ints:
    return np.append(circuits[first_members(space.link_class)], PLENTY)


def _volume(scorer: Scorer | WorstCase, score: float, *, link_by_link: bool = False) -> float:
    """The logarithm of about how many topologies a search for this score may have to look at."""
    relaxation = scorer.relaxation
    box = relaxation.tighten(relaxation.whole, score)
    if not box:
        return 0.0
    widths = np.log10(box[1] - box[0] + 1) * (relaxation.sizes if link_by_link else 1)
    return math.fsum(widths[relaxation.pipelined]) + max(math.fsum(widths[part]) for part in scorer.parts)
