"""The planner's calls, as work that can run in another process."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from delta_ocs import Job, Plan, PlanningError, Problem, plan
from delta_ocs.fabric.buildable import plan_buildable
from delta_ocs.fabric.ports import count_ports
from delta_ocs.fabric.spread import Room, Spread, is_complete, spread_exactly, spread_quickly
from delta_ocs.solve.algorithms import Algorithm
from delta_ocs.solve.problem import BestTime, Limit
from delta_ocs.workload.job import Link, link_between
from delta_operator.api.job_spec import JobSpec
from delta_operator.api.units import seconds
from delta_operator.decide.planning.work import Runner, Work
from delta_operator.decide.state.allocation import Allocation
from delta_operator.decide.state.layout import Layout
from delta_operator.decide.state.memory import job_bytes, remembered

T = TypeVar("T")
_FrozenRoom = tuple[tuple[str, tuple[int, ...]], ...]

_CONNECT_SECONDS = 30.0
_SIDE_SECONDS = 5.0
"""The time limit of the many solves that compare placements and loans."""


def best_plan(run: Runner, problem: Problem, algorithm: Algorithm, time_limit_seconds: float) -> Plan:
    """Problems that differ only in the names of their blocks share one solve."""
    renamed, names = _anonymous(problem)
    found = ask(run, plan, (renamed, algorithm, time_limit_seconds), time_limit_seconds)
    circuits = {link_between(names[a], names[b]): count for (a, b), count in found.circuits.items()}
    return replace(found, circuits=dict(sorted(circuits.items())))


def plan_with(
    run: Runner, allocation: Allocation, at_least: Mapping[Link, int], ports: Mapping[str, int], tolerance: float = 0.0
) -> Plan:
    """The fastest plan for an admitted job that keeps these circuits and may have so many ports."""
    problem = Problem(
        job=allocation.job,
        ports=tuple(ports.items()),
        at_least=tuple(at_least.items()),
        slowdown_tolerance=tolerance,
        rate_control=allocation.has_exact_rates,
    )
    return best_plan(run, problem, "Auto", _SIDE_SECONDS)


def plan_on(
    run: Runner,
    job: Job,
    at_least: Mapping[Link, int],
    at_most: Mapping[Link, int],
    *,
    rate_control: bool,
    uncertainty: float = 0.0,
    best_times: tuple[BestTime, ...] = (),
) -> Plan:
    """The best plan for an admitted job with its circuits between these counts."""
    problem = Problem(
        job=job,
        ports=tuple(count_ports(at_most).items()),
        at_least=tuple(at_least.items()),
        wiring_limits=tuple(Limit((link,), count) for link, count in at_most.items()),
        rate_control=rate_control,
        uncertainty=uncertainty,
        best_times=best_times,
    )
    return best_plan(run, problem, "Auto", _SIDE_SECONDS)


def time_limit(spec: JobSpec, layout: Layout) -> float:
    """For a job's own search."""
    return min(seconds(spec.solver.time_limit), seconds(layout.spec.max_time_limit))


def side_limit(spec: JobSpec, layout: Layout) -> float:
    """For each of the searches that compare its placements."""
    return min(time_limit(spec, layout), _SIDE_SECONDS)


@remembered(mebibytes=64, size_of=lambda renamed: 2 * job_bytes(renamed[0].job))
def _anonymous(problem: Problem) -> tuple[Problem, dict[str, str]]:
    """The problem with its blocks numbered in the order of the placement, and the name of each number."""
    _ = problem.limits  # Its refusal names a block.
    blocks = dict.fromkeys(block for replica in problem.job.placement for block in replica)
    number = {block: f"{index:06}" for index, block in enumerate(blocks)}

    def link(pair: Link) -> Link:
        return link_between(number[pair[0]], number[pair[1]])

    placement = tuple(tuple(number[block] for block in replica) for replica in problem.job.placement)
    limits = (Limit(tuple(sorted(map(link, limit.links))), limit.circuits) for limit in problem.wiring_limits)
    renamed = replace(
        problem,
        job=replace(problem.job, placement=placement),
        ports=tuple(sorted((number[block], ports) for block, ports in problem.ports)),
        at_least=tuple(sorted((link(pair), count) for pair, count in problem.at_least)),
        wiring_limits=tuple(sorted(limits)),
    )
    return renamed, dict(zip(number.values(), number))


def buildable_plan(
    run: Runner,
    problem: Problem,
    algorithm: Algorithm,
    time_limit_seconds: float,
    best: Plan,
    room: Room,
    existing: Spread,
) -> tuple[Plan, Spread] | None:
    """The best plan that fits these free ports, with its circuits by switch. None if a link can have no circuit."""
    frozen = tuple((link, tuple(sorted(circuits.items()))) for link, circuits in existing.items())
    arguments = (problem, algorithm, best, tuple(room.items()), frozen, time_limit_seconds)
    return ask(run, _buildable, arguments, time_limit_seconds)


def check_connectable(run: Runner, job: Job, layout: Layout) -> None:
    """Raises PlanningError unless the empty fabric could give each of the job's links a circuit."""
    doubt = _doubt(job.links, layout)
    if doubt.room is not None:
        ask(run, _connect_once, doubt, _CONNECT_SECONDS)


class _Doubt(NamedTuple):
    links: tuple[Link, ...]
    room: _FrozenRoom | None
    """The ports, if simple means do not find a circuit for each link on them."""


@remembered(
    mebibytes=16,
    size_of=lambda doubt: 512 + 200 * len(doubt.links) + sum(8 * len(ports) for _, ports in doubt.room or ()),
    key=lambda links, layout: (links, layout.serial),
)
def _doubt(links: tuple[Link, ...], layout: Layout) -> _Doubt:
    room = layout.cabling.room_for(links)
    wanted = dict.fromkeys(links, 1)
    return _Doubt(links, None if is_complete(spread_quickly(wanted, room), wanted) else tuple(room.items()))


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
