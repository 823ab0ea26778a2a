"""The planner's calls, as work that can run in another process."""

from collections import Counter
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, TypeVar

from delta_ocs import Job, Plan, PlanningError, Problem, plan
from delta_ocs.fabric.buildable import plan_buildable
from delta_ocs.fabric.ports import Cabling, room_of
from delta_ocs.fabric.spread import Room, Spread, is_complete, spread_exactly, spread_quickly
from delta_ocs.solve.planner import Algorithm
from delta_ocs.workload.job import Link
from delta_operator.decide.work import Runner, Work

T = TypeVar("T")
_FrozenRoom = tuple[tuple[str, tuple[int, ...]], ...]

_CONNECT_SECONDS = 30.0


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


def check_connectable(run: Runner, job: Job, cabling: Cabling) -> None:
    """Raises PlanningError unless the empty fabric could give each of the job's links a circuit."""
    if (room := _doubtful_room(job.links, cabling)) is not None:
        ask(run, _connect_once, (job.links, room), _CONNECT_SECONDS)


@lru_cache(maxsize=16384)
def _doubtful_room(links: tuple[Link, ...], cabling: Cabling) -> _FrozenRoom | None:
    wanted = dict.fromkeys(links, 1)
    room = room_of(cabling.free_ports(sorted({block for link in links for block in link}), ()))
    return None if is_complete(spread_quickly(wanted, room), wanted) else tuple(room.items())


def _connect_once(links: tuple[Link, ...], frozen: _FrozenRoom) -> None:
    room = dict(frozen)
    for a, b in links:
        if not any(map(min, room[a], room[b])):
            raise PlanningError(f"blocks {a} and {b} talk, and no switch is cabled to both")
    if spread_exactly(dict.fromkeys(links, 1), room, time_limit_seconds=_CONNECT_SECONDS) is None:
        raise PlanningError("the cabling has no way to give each of its links a circuit")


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
    room: _FrozenRoom,
    existing: tuple[tuple[Link, tuple[tuple[int, int], ...]], ...],
    time_limit_seconds: float,
) -> tuple[Plan, Spread] | None:
    spread = {link: Counter(dict(circuits)) for link, circuits in existing}
    return plan_buildable(problem, algorithm, best, dict(room), spread, time_limit_seconds)
