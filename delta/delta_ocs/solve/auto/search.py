"""Auto: the topology that is fastest or, if the job's times are uncertain, the one that can lose least."""

import math

from delta_ocs.solve.auto.effort import Effort, Stint
from delta_ocs.solve.auto.lower_bound import lower_bound
from delta_ocs.solve.auto.safe_rates import safe_rates
from delta_ocs.solve.auto.scoring import Scorer
from delta_ocs.solve.auto.steps import Objective, Search
from delta_ocs.solve.auto.worst_case import WorstCase
from delta_ocs.solve.problem import ROUNDING, BestTime, Found
from delta_ocs.solve.space import Space

_NOMINAL_SHARE = 0.3
_CASES_SHARE = 0.3
"""Of the effort under uncertainty: for the best time at the job's own figures, and for all the other best times."""


def search(space: Space, deadline: float, time_limit_seconds: float) -> Found:
    """The time limit sets the effort, and the deadline ends it."""
    problem = space.problem
    if 1 - problem.uncertainty == 1:  # None, or too little to change a time.
        return _fastest(space, Effort(space, deadline, time_limit_seconds))
    # These come first, or the time that a large job's DAGs take to build would be charged to the first step alone.
    cases = [Scorer(space.scaled(scale), rate_control=problem.rate_control) for scale in problem.compute_scales]
    return _least_loss(space, cases, Effort(space, deadline, time_limit_seconds))


def _fastest(space: Space, effort: Effort) -> Found:
    problem = space.problem
    found, bound = _search_with_bound(Scorer(space, rate_control=problem.rate_control), effort.stint(0.0, 1.0))
    best_times = problem.best_times or (BestTime(1.0, found.best.score),)
    found.save_ports()
    best = found.best
    return Found(
        circuits=best.circuits,
        summary=_verdict(best.score, bound) + _ending(effort),
        schedule=best.scorer.schedule(best.candidate.counts) if problem.rate_control else None,
        lower_bound_seconds=bound,
        best_times=best_times,
        worst_loss=_loss(best.score / best_times[0].seconds),
    )


def _least_loss(space: Space, cases: list[Scorer], effort: Effort) -> Found:
    problem = space.problem

    # 1. The best time in each case, which losses are measured against.
    nominal, bound = _search_with_bound(cases[0], effort.stint(0.0, _NOMINAL_SHARE))
    winners = [nominal.best.circuits]
    best_seconds = [nominal.best.score]
    if problem.best_times:
        best_seconds = [each.seconds for each in problem.best_times]
    share = _CASES_SHARE / (len(cases) - 1)
    for done, case in enumerate(cases[len(best_seconds) :]):
        start = _NOMINAL_SHARE + done * share
        found = Search(case, effort.stint(start, start + share), winners)
        _settle(found, case.space.ideal_seconds)
        winners.append(found.best.circuits)
        best_seconds.append(found.best.score)

    # 2. The least worst loss, and the fewest ports that keep it.
    if problem.rate_control:
        cases = [Scorer(case.space, rate_control=False) for case in cases]
    robust = Search(WorstCase(cases, best_seconds), effort.stint(_NOMINAL_SHARE + _CASES_SHARE, 1.0), winners)
    _settle(robust, 1.0)
    robust.save_ports()

    # 3. Rates, where some are safe to follow.
    circuits = robust.best.circuits
    rates = None
    if problem.rate_control:
        rates = safe_rates([case.space for case in cases], best_seconds, circuits)
    seconds = rates.seconds if rates else [case.score_of(circuits) for case in cases]

    # 4. A search that did not close may have missed a best time that the chosen topology has.
    best_seconds = list(map(min, best_seconds, seconds))
    loss = _loss(max(own / best for own, best in zip(seconds, best_seconds)))
    summary = f"{_verdict(seconds[0], bound)} It is planned for compute times up to {problem.uncertainty * 100:g}% off."
    if problem.rate_control and not rates:
        summary += " It shares its circuits fairly, since it found no better rates that are safe for all those times."
    return Found(
        circuits=circuits,
        summary=summary + _ending(effort),
        schedule=rates.schedule if rates else None,
        lower_bound_seconds=bound,
        best_times=tuple(map(BestTime, problem.compute_scales, best_seconds)),
        worst_loss=loss,
    )


def _search_with_bound(scorer: Scorer, stint: Stint) -> tuple[Search[Scorer], float]:
    """A search that has found its shortest iteration, and a time that no topology beats."""
    found = Search(scorer, stint)
    found.branch_briefly()
    bound = lower_bound(scorer.space, found.best.score, stint.until(0.3))
    found.finish(bound)
    return found, found.bound


def _settle(found: Search[Objective], bound: float) -> None:
    """Find the least score, where none is below a bound that is known beforehand."""
    found.branch_briefly()
    found.finish(bound)


def _loss(ratio: float) -> float:
    return ratio - 1 if ratio > 1 + 2 * ROUNDING else 0.0


def _verdict(seconds: float, bound: float) -> str:
    if seconds <= bound * (1 + 2 * ROUNDING):
        return "Auto proved that no topology is faster."
    return f"Auto's plan is within {math.ceil((seconds / bound - 1) * 1e5) / 1e3:g}% of the lower bound."


def _ending(effort: Effort) -> str:
    return " It reached its time limit." if effort.finish() else ""
