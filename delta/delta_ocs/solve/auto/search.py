"""The shortest iteration, then the fewest ports, and how far that can be from the best."""

import math
import time
from typing import NamedTuple

import numpy as np

from delta_ocs.compiled import Ints
from delta_ocs.solve.auto.branching import FASTER, Branching, Candidate, Goal
from delta_ocs.solve.auto.improve import climbed, dealt, reweighted, trimmed
from delta_ocs.solve.auto.lower_bound import lower_bound
from delta_ocs.solve.auto.relaxation import PLENTY
from delta_ocs.solve.auto.scoring import Scorer
from delta_ocs.solve.baselines import CLAIMS, baseline
from delta_ocs.solve.problem import ROUNDING, Found
from delta_ocs.solve.space import Space

_QUICK_BOXES = 3_000
_BOXES_PER_SECOND = 2_000
"""Effort is counted in boxes where it can be, so that the same input gives the same plan on any machine."""
_MAX_VOLUME = 14
"""The logarithm of the most topologies that branching has any hope for."""
_MAX_REFINING_WORK = 8.3
"""The logarithm of the most topologies × tasks for which every link gets a count of its own."""


class _Best(NamedTuple):
    scorer: Scorer
    candidate: Candidate

    @property
    def circuits(self) -> Ints:
        return self.candidate.counts[self.scorer.space.link_class]


def search(space: Space, deadline: float) -> Found:
    problem, started = space.problem, time.monotonic()

    def until(share: float) -> float:
        return started + share * (deadline - started)

    boxes = _QUICK_BOXES + round(deadline - started, 0) * _BOXES_PER_SECOND
    scorer = Scorer(space, rate_control=problem.rate_control)
    best = _Best(scorer, dealt(scorer))
    best, closed = _branch(scorer, best, Goal(best.candidate.seconds * FASTER), _QUICK_BOXES, until(0.2))
    bound = lower_bound(space, best.candidate.seconds, until(0.3))
    if not closed:
        best = _improved(best, bound, until(0.6))
        best, closed = _branch(scorer, best, Goal(best.candidate.seconds * FASTER), boxes, until(0.7))
    scorers, is_whole = [scorer], len(scorer.space.sizes) == len(space.link_class)
    work = scorer.volume(problem.slowest_accepted(best.candidate.seconds), link_by_link=True)
    if closed and not is_whole and work + math.log10(len(scorer.simulator.iteration.channel)) <= _MAX_REFINING_WORK:
        scorers.append(Scorer(space.link_by_link(), rate_control=problem.rate_control))
        if bound < best.candidate.seconds * (1 - ROUNDING):
            best, is_whole = _branch(scorers[-1], best, Goal(best.candidate.seconds * FASTER), boxes, until(0.8))
    if closed and is_whole and scorers[-1].exact:
        bound = best.candidate.seconds * FASTER

    slowest = problem.slowest_accepted(best.candidate.seconds)
    for scorer in scorers:
        goal = Goal(slowest, int(best.circuits.sum()), best.candidate.seconds * FASTER)
        best, is_least = _branch(scorer, best, goal, boxes if closed else _QUICK_BOXES, until(0.9))
        if not is_least:
            best = _Best(best.scorer, trimmed(*best, slowest, deadline))
    schedule = best.scorer.schedule(best.candidate.counts) if problem.rate_control else None
    return Found(best.circuits, _summary(best.candidate.seconds, bound, deadline), schedule, bound)


def _improved(best: _Best, bound: float, deadline: float) -> _Best:
    """Local search, from the best of what we have, dealing by critical traffic, and the three baselines."""
    scorer, whole = best.scorer, best.scorer.space.link_by_link()
    best = _Best(scorer, reweighted(*best, deadline))
    judge = scorer if whole is scorer.space else Scorer(whole, rate_control=scorer.rate_control)
    for name in CLAIMS:
        counts = np.append(baseline(whole, name), PLENTY)
        if judge(counts) < best.candidate.seconds * FASTER:
            best = _Best(judge, Candidate(counts, judge(counts)))
    return _Best(best.scorer, climbed(*best, bound * (1 + ROUNDING), deadline))


def _branch(scorer: Scorer, best: _Best, goal: Goal, boxes: float, deadline: float) -> tuple[_Best, bool]:
    if scorer.volume(goal.seconds) > _MAX_VOLUME:
        return best, False
    branching = Branching(scorer.relaxation, scorer.parts, scorer, deadline, boxes)
    found = branching.best(goal)
    return _Best(scorer, found) if found else best, branching.closed


def _summary(seconds: float, bound: float, deadline: float) -> str:
    gap = seconds / bound - 1
    verdict = "Auto proved that no topology is faster." if gap <= 2 * ROUNDING else ""
    verdict = verdict or f"Auto's plan is within {math.ceil(gap * 1e5) / 1e3:g}% of the lower bound."
    return verdict + " It reached its time limit." * (time.monotonic() > deadline)
