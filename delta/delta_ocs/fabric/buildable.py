"""The best plan that the switches can build. Port totals alone do not make a topology fit."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice

from delta_ocs import clock
from delta_ocs.fabric.spread import Room, Spread, is_complete, spread_exactly, spread_quickly
from delta_ocs.solve.algorithms import Algorithm
from delta_ocs.solve.planner import plan
from delta_ocs.solve.problem import Limit, Plan, Problem
from delta_ocs.workload.job import Link

_ROUNDS = 4
_MAX_CYCLES = 2000


def plan_buildable(
    problem: Problem,
    algorithm: Algorithm,
    best: Plan,
    room: Room,
    existing: Spread,
    time_limit_seconds: float,
) -> tuple[Plan, Spread] | None:
    """`best` if it can be built, and otherwise the best plan found that can. None if not even one circuit a link fits.

    Each round adds the limits that the last plan broke, and plans again. If that leads to nothing that fits, the last
    round keeps within the circuits that were placed.
    """
    deadline = clock.now() + time_limit_seconds
    problem = replace(problem, best_times=best.best_times)
    candidate = best
    for rounds_left in range(_ROUNDS, 0, -1):
        share = max(deadline - clock.now(), 0) / (2 * min(rounds_left, 2))
        spread = spread_quickly(candidate.circuits, room, existing)
        if not is_complete(spread, candidate.circuits):
            spread = spread_exactly(candidate.circuits, room, existing, time_limit_seconds=max(share, 1.0)) or spread
        if is_complete(spread, candidate.circuits):
            break
        if not all(circuits.total() for circuits in spread.values()):
            return None
        limits = tuple(dict.fromkeys(_broken_limits(candidate.circuits, room)))
        last = rounds_left == 1 or not limits
        if last:
            limits = tuple(Limit((link,), circuits.total()) for link, circuits in spread.items())
        problem = replace(problem, wiring_limits=problem.wiring_limits + limits)
        candidate = plan(problem, algorithm, share)
        if last:
            spread = {
                link: _fewer(spread[link], count, existing.get(link)) for link, count in candidate.circuits.items()
            }
            break
    return replace(candidate, lower_bound_seconds=best.lower_bound_seconds), spread


def _fewer(circuits: Counter[int], count: int, existing: Counter[int] | None) -> Counter[int]:
    kept = circuits & (existing or Counter())
    return Counter([*kept.elements(), *(circuits - kept).elements()][:count])


def _broken_limits(wanted: Mapping[Link, int], room: Room) -> Iterator[Limit]:
    """Limits that every buildable topology keeps and this one does not: on a link, a block, or a set of blocks."""
    import networkx as nx  # Slow to import, and most topologies never get here.

    graph: nx.Graph[str] = nx.Graph(list(wanted))

    def within(blocks: set[str]) -> Limit:
        links = tuple(sorted((a, b) for a in blocks for b in graph[a] if a < b and b in blocks))
        per_switch = zip(*(room[block] for block in blocks))
        return Limit(links, sum(min(sum(ports) // 2, sum(ports) - max(ports)) for ports in per_switch))

    def around(block: str) -> Limit:
        links = tuple(sorted((min(block, other), max(block, other)) for other in graph[block]))
        neighbours = map(sum, zip(*(room[other] for other in graph[block])))
        return Limit(links, sum(map(min, room[block], neighbours)))

    short_cycles = islice(nx.chordless_cycles(graph, length_bound=5), _MAX_CYCLES)  # type: ignore[call-overload]
    odd_cycles = (cycle for cycle in (*short_cycles, *nx.cycle_basis(graph)) if len(cycle) % 2)
    sets = map(set, (*wanted, *odd_cycles, *nx.connected_components(graph)))
    for limit in sorted((*map(within, sets), *map(around, graph))):
        if sum(wanted[link] for link in limit.links) > limit.circuits:
            yield limit
