"""Which switch each circuit goes on. A circuit needs a free port of both its blocks on the same switch."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import product

from delta_ocs.solve.linear import Program, minimize
from delta_ocs.workload.job import Link

Room = Mapping[str, Sequence[int]]
"""For each block, the ports that may be used on each switch. Switches are known by position."""
Spread = dict[Link, Counter[int]]
"""For each link, its circuits on each switch."""

_CHAIN_TRIES = 16
_EVICTIONS_IN_A_ROW = 3
_EVICTION_TRIES = 3
"""At each end of a link."""


def is_complete(spread: Spread, wanted: Mapping[Link, int]) -> bool:
    """Whether every link has all the circuits that it wants."""
    return all(spread[link].total() == count for link, count in wanted.items())


def spread_quickly(wanted: Mapping[Link, int], room: Room, existing: Spread | None = None) -> Spread:
    """As many of the wanted circuits as simple means can place.

    Circuits in `existing`, whose ports count as room, stay where they are. The others take free ports in proportion
    to what each switch has, which keeps the switches even for later jobs, and make way along alternating chains.
    """
    board = _Board(room)
    kept: Spread = {link: Counter() for link in wanted}
    for link, count in wanted.items():
        for switch, circuits in sorted((existing or {}).get(link, {}).items()):
            kept[link][switch] = min(circuits, count - kept[link].total(), board.shared(link, switch))
            board.take(link, switch, kept[link][switch])
    # Every link gets its first circuit before any gets more, since a job cannot run without one.
    missing = {link: count - kept[link].total() for link, count in wanted.items()}
    for link, count in wanted.items():
        if count and not kept[link].total():
            missing[link] -= board.place(link, 1)
    for link, count in missing.items():
        board.place(link, count)
    return {link: kept[link] + board.placed[link] for link in wanted}


def spread_exactly(
    wanted: Mapping[Link, int], room: Room, existing: Spread | None = None, *, time_limit_seconds: float
) -> Spread | None:
    """The most circuits that fit and then the fewest moved, or None if no way to give each link one was found."""
    program = Program()
    placed: dict[tuple[Link, int], int] = {}
    users: defaultdict[tuple[str, int], list[int]] = defaultdict(list)
    worth = 1.0 + sum(wanted.values())
    for (a, b), count in wanted.items():
        own = []
        for switch, ports in enumerate(map(min, room[a], room[b])):
            if ports:
                placed[(a, b), switch] = circuits = program.variable(0, min(ports, count), cost=-worth, integer=True)
                own.append(circuits)
                users[a, switch].append(circuits)
                users[b, switch].append(circuits)
                if before := (existing or {}).get((a, b), Counter())[switch]:
                    program.row([(program.variable(0, before, cost=-1), 1), (circuits, -1)], upper=0)
        if not own:
            return None
        program.row([(circuits, 1) for circuits in own], 1, count)
    for (block, switch), own in users.items():
        program.row([(circuits, 1) for circuits in own], upper=room[block][switch])
    values = minimize(program, time_limit_seconds)
    if values is None:
        return None
    spread: Spread = {link: Counter() for link in wanted}
    for (link, switch), circuits in placed.items():
        if count := round(values[circuits]):
            spread[link][switch] = count
    return spread


class _Board:
    """Free ports, and the circuits placed so far, which may still change switch."""

    def __init__(self, room: Room) -> None:
        self.free = {block: list(ports) for block, ports in room.items()}
        self.placed: defaultdict[Link, Counter[int]] = defaultdict(Counter)
        self.links_at: defaultdict[str, dict[Link, None]] = defaultdict(dict)
        self._is_complete = True

    def shared(self, link: Link, switch: int) -> int:
        return min(self.free[link[0]][switch], self.free[link[1]][switch])

    def take(self, link: Link, switch: int, circuits: int) -> None:
        for block in link:
            self.free[block][switch] -= circuits

    def add(self, link: Link, switch: int, circuits: int) -> None:
        self.take(link, switch, circuits)
        self.placed[link][switch] += circuits

    def place(self, link: Link, count: int) -> int:
        """Place up to `count` circuits, and say how many that was."""
        a, b = link
        self.links_at[a][link] = self.links_at[b][link] = None
        if not count:
            return 0
        shared = list(map(min, self.free[a], self.free[b]))
        total = sum(shared)
        done = min(count, total)
        if done:
            shares = [ports * done // total for ports in shared]
            roomiest = sorted(range(len(shared)), key=lambda switch: shares[switch] - shared[switch])
            for switch in roomiest[: done - sum(shares)]:
                shares[switch] += 1
            for switch, share in enumerate(shares):
                if share:
                    self.add(link, switch, share)
        # Evictions are dear, and are worth it only while they may spare a search for a complete spread.
        while done < count and self._make_way(link, _EVICTIONS_IN_A_ROW * self._is_complete):
            done += 1
        self._is_complete &= done == count
        return done

    def _make_way(self, link: Link, evictions: int) -> bool:
        """Place one more circuit, or change nothing."""
        at_a, at_b = ([switch for switch, ports in enumerate(self.free[block]) if ports] for block in link)
        for _, (one, other) in zip(range(_CHAIN_TRIES), product(at_a, at_b)):
            if self._chain(link, link[1], one, other) or self._chain(link, link[0], other, one):
                return True
        if evictions and at_a and at_b:
            for block, switches in ((link[1], at_a), (link[0], at_b)):
                if any(self._evict(link, block, switch, evictions) for switch in switches[:_EVICTION_TRIES]):
                    return True
        return False

    def _evict(self, link: Link, block: str, switch: int, evictions: int) -> bool:
        """Take the port of another of the block's new circuits, and place that one anew.

        This is a step of Vizing's fan. It gets past a triangle of blocks, round which every chain comes back.
        """
        other = next((each for each in self.links_at[block] if each != link and self.placed[each][switch]), None)
        if other is None:
            return False
        self.add(other, switch, -1)
        self.add(link, switch, 1)
        if self._make_way(other, evictions - 1):
            return True
        self.add(link, switch, -1)
        self.add(other, switch, 1)
        return False

    def _chain(self, link: Link, block: str, switch: int, other: int) -> bool:
        """Put a circuit on a switch where `block` may be full, and pass the excess along between two switches.

        This is an alternating chain, as in edge colouring. One of the block's new circuits moves to the other switch,
        where the block has room. Its far end may then be over there, and moves one back, which fits because that end
        has just freed a port here. So one block at most is ever over. No circuit moves twice, so the chain ends. Where
        blocks form an odd cycle it can end with no room, and is then undone.
        """
        changes: Counter[tuple[Link, int]] = Counter({(link, switch): 1})
        arrived = changes.copy()
        self.add(link, switch, 1)
        while self.free[block][switch] < 0:
            movable = [each for each in self.links_at[block] if self.placed[each][switch] > arrived[each, switch]]
            if not movable or self.free[block][other] < 1:
                for (each, where), circuits in changes.items():
                    self.add(each, where, -circuits)
                return False
            moved = max(movable, key=lambda each: self.free[each[each[0] == block]][other])
            for where, circuits in ((switch, -1), (other, 1)):
                self.add(moved, where, circuits)
                changes[moved, where] += circuits
            arrived[moved, other] += 1
            block, switch, other = moved[moved[0] == block], other, switch
        return True
