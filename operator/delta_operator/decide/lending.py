"""Lending the ports that no guaranteed circuit uses, where they save the most weighted GPU time.

Jobs take turns. In its turn a job is planned whole with more ports, so a gain that needs a ring of circuits is found
at once. It first tries the free ports, and then some or all of its neighbours' loans, against what they would lose.
"""

from collections import ChainMap, Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from math import ceil

from delta_ocs import Plan, PlanningError
from delta_ocs.fabric.ports import Circuit, count_links, count_ports
from delta_ocs.solve.auto.branching import connected
from delta_operator.decide.held import MAX_OBJECT_BYTES, Held, rates_fit
from delta_operator.decide.ledger import Users
from delta_operator.decide.solves import plan_on, plan_with
from delta_operator.decide.wiring import Wiring, clear_of
from delta_operator.decide.work import NotReady, Runner, WorkFailed

MIN_GAIN = 1e-6
"""The share of its iteration time that a job must gain, to be lent free ports."""
MIN_MOVE_GAIN = 1e-5
"""The same, when a loan has to be recalled for it, after what the other borrowers lose."""
MOVE_MARGIN = 0.05
"""And the gain must be this much more than what they lose."""

_SHARES = (1.0, 0.5, 0.25, 0.125, 0.0)
_MAX_ROUNDS = 16
_MAX_WAITING = 8
"""Solves that lending has under way at once. More would keep arriving jobs waiting for a worker."""
_MAX_REMEMBERED = 65536

_content: set[object] = set()
"""Neighbourhoods in which a job is known to gain nothing. Most are the same from one decision to the next."""


@dataclass(frozen=True)
class _Loan:
    circuits: tuple[Circuit, ...]
    seconds: float
    plan: Plan | None = None


def lend(wiring: Wiring, run: Runner, leaving: Iterable[str] = ()) -> None:
    """Jobs that are `leaving` give their loans back."""
    ledger, lending, barred = wiring.ledger, _Lending(wiring, run), set(leaving)
    for held in list(ledger.held.values()):
        if held.uid in barred or held.cut_links or not lending.worth(held):
            barred.add(held.uid)
            if held.loans:
                ledger.lend(held, (), None)
        elif held.spec.borrowed and not held.spec.borrowed.iteration_seconds and held.guaranteed.iteration_seconds:
            with suppress(NotReady, WorkFailed, PlanningError):
                loan = lending.useful(held, held.loans)
                ledger.lend(held, loan.circuits, loan.plan)
    if wiring.layout.spec.lending.enabled:
        lending.run_turns([held for held in ledger.held.values() if held.uid not in barred and _is_slowed(held)])


def _is_slowed(held: Held) -> bool:
    return (held.spec.guaranteed.iteration_seconds or 0) * (1 - MIN_GAIN) > held.spec.search.ideal_seconds


class _Lending:
    def __init__(self, wiring: Wiring, run: Runner) -> None:
        self.wiring, self.ledger, self.run = wiring, wiring.ledger, run
        self.changed: dict[str, _Loan] = {}
        """Turns work on these, so that a loan that one gives and the next takes is never written."""
        self.lent: Users = {}

    def worth(self, held: Held) -> float:
        layout = self.wiring.layout
        return (
            layout.spec.lending.enabled * layout.tenant(held.spec.job.namespace).weight * held.spec.admitted_spec.gpus
        )

    def useful(self, held: Held, circuits: Iterable[Circuit]) -> _Loan:
        """The fewest of these circuits that give all that they can give."""
        circuits, own, alone = sorted(circuits), count_links(held.circuits), held.guaranteed.iteration_seconds or 0.0
        if circuits:
            plan = plan_on(self.run, held, own, own + count_links(circuits), rate_control=held.has_rates)
            if plan.iteration_seconds < alone * (1 - MIN_GAIN) and rates_fit(plan):
                wanted = Counter(plan.circuits) - own
                seen: Counter[tuple[str, str]] = Counter()
                kept = tuple(
                    each for each in circuits if seen.update([each.link]) or seen[each.link] <= wanted[each.link]
                )
                return _Loan(kept, plan.iteration_seconds, plan)
        return _Loan((), alone)

    def run_turns(self, borrowers: list[Held]) -> None:
        ledger, self.lent = self.ledger, dict(self.ledger.borrowed)
        borrowers.sort(key=lambda held: (-self._saving(held, held.spec.search.ideal_seconds), held.key))
        waiting: set[str] = set()
        due = {held.uid for held in borrowers}
        for held in borrowers * _MAX_ROUNDS:
            if held.uid in due and len(waiting) < _MAX_WAITING:
                due.remove(held.uid)
                try:
                    for uid in self._turn(held):
                        due.update(self._neighbours(ledger.held[uid]))
                except NotReady:
                    waiting.add(held.uid)
        if waiting:
            # What is settled while a neighbour's solve is under way would only have to be recalled.
            waiting.update(due.intersection(held.uid for held in borrowers) if len(waiting) >= _MAX_WAITING else ())
            groups = connected(ledger.held, ledger.residents.values())
            waiting = {uid for group in groups if waiting.intersection(group) for uid in group}
        for uid, loan in sorted(
            self.changed.items(), key=lambda each: len(each[1].circuits) - len(ledger.held[each[0]].loans)
        ):
            if uid not in waiting and loan.circuits != ledger.held[uid].loans:
                ledger.lend(ledger.held[uid], loan.circuits, loan.plan)

    def _neighbours(self, held: Held) -> dict[str, Held]:
        """The jobs in its blocks, itself among them."""
        return dict(ChainMap(*(self.ledger.residents[block] for block in held.gpus_by_block)))

    def _loan(self, held: Held) -> _Loan:
        if held.loans and not (held.spec.borrowed and held.spec.borrowed.iteration_seconds):
            raise NotReady
        return self.changed.get(held.uid) or _Loan(held.loans, held.granted.iteration_seconds or 0.0)

    def _saving(self, held: Held, seconds: float) -> float:
        return self.worth(held) * (1 - seconds / (held.guaranteed.iteration_seconds or seconds))

    def _turn(self, held: Held) -> dict[str, _Loan]:
        """Make the job's best move, and return the loans that it changed."""
        neighbours = self._neighbours(held)
        key = (self.wiring.layout, self.wiring.broken, held, frozenset(neighbours.values()))
        is_as_stored = self.changed.keys().isdisjoint(neighbours)
        if is_as_stored and key in _content:
            return {}
        try:
            _, move = max(self._moves(held), key=lambda each: each[0], default=(0.0, {}))
        except (WorkFailed, PlanningError):
            return {}
        if is_as_stored and not move:
            if len(_content) > _MAX_REMEMBERED:
                _content.clear()
            _content.add(key)
        for port in [
            port for uid in move for each in self._loan(self.ledger.held[uid]).circuits for port in each.ports
        ]:
            del self.lent[port]
        self.lent.update({port: (uid, each) for uid in move for each in move[uid].circuits for port in each.ports})
        self.changed.update(move)
        return move

    def _moves(self, held: Held) -> Iterator[tuple[float, dict[str, _Loan]]]:
        """Worthwhile moves, each with its gain. One that recalls nothing goes before all others."""
        loan, own = self._loan(held), count_links(held.circuits)
        if loan.seconds * (1 - MIN_GAIN) <= held.spec.search.ideal_seconds:
            return
        granted = own + count_links(loan.circuits)
        free, others = Counter[str](), Counter[str]()
        for block in held.gpus_by_block:
            users = [self.lent.get(port, (None,))[0] for port in self.wiring.idle(block)]
            free[block], others[block] = users.count(None), len(users) - users.count(None) - users.count(held.uid)
        tried = []
        for floor, share in ((granted, 0.0), *((own, share) for share in _SHARES)):
            more = _levelled(held, {block: free[block] + ceil(share * others[block]) for block in free})
            ports = count_ports(granted) + Counter(more)
            if (floor, ports) in tried or (floor == granted and not any(more.values())):
                continue
            tried.append((floor, ports))
            plan = None if self._is_known(held, ports) else plan_with(self.run, held, floor, ports)
            if plan and plan.iteration_seconds < loan.seconds * (1 - MIN_GAIN) and rates_fit(plan):
                if weighed := self._weigh(held, loan, plan):
                    yield weighed
                    if floor is granted:
                        return
            elif share == 1.0:
                return

    def _is_known(self, held: Held, ports: Counter[str]) -> bool:
        """Whether the job's own search covered these ports already."""
        spec, layout = held.spec, self.wiring.layout
        if spec.missing or spec.search.unbuildable_seconds or not held.is_planned_for_speed:
            return False
        blocks = ((layout.blocks[name], gpus) for name, gpus in held.gpus_by_block.items())
        return all(ports[block.name] <= gpus * block.ports // block.gpus for block, gpus in blocks)

    def _weigh(self, held: Held, before: _Loan, plan: Plan) -> tuple[float, dict[str, _Loan]] | None:
        wanted = Counter(plan.circuits) - count_links(held.circuits)
        circuits = self.wiring.connect(wanted, before.circuits, self.lent)
        loan = _Loan(circuits, plan.iteration_seconds, plan)
        if len(circuits) < wanted.total():
            loan = self.useful(held, circuits)
        if held.with_loans(loan.circuits, loan.plan, {}).recorded_bytes > MAX_OBJECT_BYTES / 2:
            return None
        move, loss = {held.uid: loan}, 0.0
        for uid in sorted({self.lent[port][0] for each in loan.circuits for port in each.ports if port in self.lent}):
            if uid != held.uid:
                other = self.ledger.held[uid]
                move[uid] = self.useful(other, clear_of(self._loan(other).circuits, loan.circuits))
                loss += self._saving(other, self._loan(other).seconds) - self._saving(other, move[uid].seconds)
        gain = self._saving(held, loan.seconds) - self._saving(held, before.seconds) - loss
        recalls = len(move) > 1 or not set(before.circuits).issubset(loan.circuits)
        enough = max(self.worth(held) * (MIN_MOVE_GAIN if recalls else MIN_GAIN), MOVE_MARGIN * loss)
        return (gain, move) if gain >= enough else None


def _levelled(held: Held, more: dict[str, int]) -> dict[str, int]:
    """Blocks that play one part get what the poorest of them can. An iteration waits for its slowest replica, so this
    loses little, and it keeps the search as small as the job's own."""
    least: defaultdict[object, int] = defaultdict(lambda: 2**31)
    for block, part in held.parts.items():
        least[part] = min(least[part], more[block])
    return {block: least[part] for block, part in held.parts.items()}
