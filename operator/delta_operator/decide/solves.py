"""The planner's calls, as work that can run in another process."""

from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from delta_ocs import Plan, PlanningError, Problem, plan
from delta_ocs.fabric.buildable import plan_buildable
from delta_ocs.fabric.spread import Room, Spread
from delta_ocs.solve.planner import Algorithm
from delta_ocs.workload.job import Link
from delta_operator.decide.work import Runner, Work

T = TypeVar("T")


def best_plan(run: Runner, problem: Problem, algorithm: Algorithm, time_limit_seconds: float) -> Plan:
    return ask(run, plan, (problem, algorithm, time_limit_seconds), time_limit_seconds)


def buildable_plan(
    run: Runner,
    problem: Problem,
    algorithm: Algorithm,
    time_limit_seconds: float,
    best: Plan,
    room: Room,
    existing: Spread,
) -> tuple[Plan, Spread] | None:
    frozen = tuple((link, tuple(sorted(circuits.items()))) for link, circuits in existing.items())
    arguments = (problem, algorithm, best, tuple(room.items()), frozen, time_limit_seconds)
    return ask(run, _buildable, arguments, time_limit_seconds)


def ask(run: Runner, function: Callable[..., T], arguments: tuple[Hashable, ...], time_limit_seconds: float) -> T:
    """A function's result. A PlanningError is an answer too, so it is remembered like one and raised here."""
    result: T | PlanningError = run(Work(_attempt, (function, *arguments), time_limit_seconds))
    if isinstance(result, PlanningError):
        raise PlanningError(*result.args)
    return result


def _attempt(function: Callable[..., T], *arguments: Any) -> T | PlanningError:
    try:
        return function(*arguments)
    except PlanningError as error:
        return error.with_traceback(None)


def _buildable(
    problem: Problem,
    algorithm: Algorithm,
    best: Plan,
    room: tuple[tuple[str, tuple[int, ...]], ...],
    existing: tuple[tuple[Link, tuple[tuple[int, int], ...]], ...],
    time_limit_seconds: float,
) -> tuple[Plan, Spread] | None:
    spread = {link: Counter(dict(circuits)) for link, circuits in existing}
    return plan_buildable(problem, algorithm, best, dict(room), spread, time_limit_seconds)
