"""What one job could borrow, and whether that is worth what its neighbours would lose.

The job is planned whole with more ports, so a gain that needs a ring of circuits is found at once. It first tries the
free ports, and then some or all of its neighbours' loans.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import ceil
from typing import NamedTuple

from delta_ocs import Plan
from delta_ocs.fabric.ports import Circuit, Port, count_links, count_ports, first_of_each, ports_in
from delta_ocs.workload.job import Link
from delta_operator.decide.planning.requests import plan_on, plan_with
from delta_operator.decide.planning.work import Runner, on_behalf_of
from delta_operator.decide.state.allocation import MAX_OBJECT_BYTES, Allocation
from delta_operator.decide.state.records import rates_fit
from delta_operator.decide.state.wiring import Wiring, clear_of

MIN_GAIN = 1e-6
"""The share of its iteration time that a job must gain, to be lent free ports."""
MIN_MOVE_GAIN = 1e-5
"""The same, when a loan has to be recalled for it, after what the other borrowers lose."""
MOVE_MARGIN = 0.05
"""And the gain must be this much more than what they lose."""

_SHARES = (1.0, 0.5, 0.25, 0.125, 0.0)
"""Of the neighbours' loans, to try."""


@dataclass(frozen=True)
class Loan:
    """All that one job borrows, and its iteration time with that."""

    circuits: tuple[Circuit, ...]
    seconds: float
    plan: Plan | None = None


Move = dict[str, Loan]
"""New loans, by the job's UID: one job's, and what is left of those that it takes from."""


class _Weighed(NamedTuple):
    gain: float
    move: Move


class LoanDraft:
    """The loans as the turns change them. One that a turn gives and the next takes is never written."""

    def __init__(self, wiring: Wiring, run: Runner) -> None:
        self.wiring = wiring
        self.ledger = wiring.ledger
        self.run = run
        self.changes: Move = {}
        self.lent = dict(self.ledger.borrowed)

    def loan_of(self, allocation: Allocation) -> Loan:
        """What the job borrows in the draft."""
        return self.changes.get(allocation.uid) or Loan(allocation.loans, allocation.granted.iteration_seconds or 0.0)

    def saving(self, allocation: Allocation, seconds: float) -> float:
        """The weighted GPU time that an iteration this long saves, against the guaranteed one."""
        guaranteed_seconds = allocation.guaranteed.iteration_seconds or seconds
        return self.wiring.layout.worth(allocation) * (1 - seconds / guaranteed_seconds)

    def make(self, move: Move) -> None:
        """Put a move into the draft."""
        for uid in move:
            for port in ports_in(self.loan_of(self.ledger.allocations[uid]).circuits):
                del self.lent[port]
        for uid, loan in move.items():
            self.lent.update({port: (uid, circuit) for circuit in loan.circuits for port in circuit.ports})
        self.changes.update(move)


def can_gain(allocation: Allocation, seconds: float) -> bool:
    """Whether an iteration this long is slower than on a non-blocking network."""
    return seconds * (1 - MIN_GAIN) > allocation.spec.search.ideal_seconds


def useful_part(run: Runner, allocation: Allocation, circuits: Iterable[Circuit]) -> Loan:
    """The fewest of these circuits that give all that they can give."""
    offered = sorted(circuits)
    own = count_links(allocation.circuits)
    nothing = Loan((), allocation.guaranteed.iteration_seconds or 0.0)
    if not offered:
        return nothing
    run = on_behalf_of(allocation.spec.job.namespace, run)
    plan = plan_on(run, allocation.job, own, own + count_links(offered), rate_control=allocation.has_exact_rates)
    if not _is_better(plan, nothing):
        return nothing
    return Loan(tuple(first_of_each(offered, Counter(plan.circuits) - own)), plan.iteration_seconds, plan)


def best_move(draft: LoanDraft, allocation: Allocation) -> Move:
    """Empty if no move is worthwhile. One that recalls nothing goes before all others."""
    loan = draft.loan_of(allocation)
    if not can_gain(allocation, loan.seconds):
        return {}
    own = count_links(allocation.circuits)
    granted = own + count_links(loan.circuits)
    idle = {block: draft.wiring.idle(block) for block in allocation.gpus_by_block}
    free = {block: sum(port not in draft.lent for port in ports) for block, ports in idle.items()}
    lent_to_others = {block: _lent_to_others(draft, allocation, ports) for block, ports in idle.items()}

    def faster(floor: Counter[Link], share: float) -> Plan | None:
        """A better plan that keeps `floor`, with the free ports and this share of the neighbours' loans."""
        more = _levelled(allocation, {block: free[block] + ceil(share * len(lent_to_others[block])) for block in idle})
        ports = count_ports(granted) + Counter(more)
        has_nothing_new = floor == granted and not any(more.values())
        if has_nothing_new or _was_searched(draft.wiring, allocation, ports):
            return None
        plan = plan_with(on_behalf_of(allocation.spec.job.namespace, draft.run), allocation, floor, ports)
        return plan if _is_better(plan, loan) else None

    if plan := faster(granted, 0.0):
        only_free = replace(draft.wiring, broken=draft.wiring.broken.union(*lent_to_others.values()))
        if weighed := _weigh(draft, allocation, plan, only_free):
            return weighed.move

    best = _Weighed(0.0, {})
    tried: list[Plan] = []
    for share in _SHARES:
        plan = faster(own, share)
        if plan is None:
            break  # Fewer ports gain nothing where more did not.
        weighed = None if plan in tried else _weigh(draft, allocation, plan, draft.wiring)
        if weighed and weighed.gain > best.gain:
            best = weighed
        tried.append(plan)
    return best.move


def _is_better(plan: Plan, loan: Loan) -> bool:
    return plan.iteration_seconds < loan.seconds * (1 - MIN_GAIN) and rates_fit(plan)


def _lent_to_others(draft: LoanDraft, allocation: Allocation, ports: list[Port]) -> list[Port]:
    return [port for port in ports if port in draft.lent and draft.lent[port][0] != allocation.uid]


def _levelled(allocation: Allocation, more: dict[str, int]) -> dict[str, int]:
    """Blocks that play one part get what the poorest of them can. An iteration waits for its slowest replica, so this
    loses little, and it keeps the search as small as the job's own."""
    least: dict[object, int] = {}
    for block, part in allocation.parts.items():
        least[part] = min(least.get(part, more[block]), more[block])
    return {block: least[part] for block, part in allocation.parts.items()}


def _was_searched(wiring: Wiring, allocation: Allocation, ports: Counter[str]) -> bool:
    """Whether the job's own search covered these ports already, at the present speed and size of its blocks."""
    search = allocation.spec.search
    has_its_best = not (allocation.spec.missing or search.kept_from or search.unbuildable_seconds)
    if not (has_its_best and allocation.is_planned_for_speed and search.lower_bound_seconds):
        return False
    entitled = wiring.layout.entitlement(allocation)
    return ports <= entitled and entitled.total() == search.entitled_ports


def _weigh(draft: LoanDraft, allocation: Allocation, plan: Plan, wiring: Wiring) -> _Weighed | None:
    """The move that builds as much of the plan as can be wired, if it is worthwhile."""
    before = draft.loan_of(allocation)
    loan = _wired(draft, allocation, plan, wiring)
    if allocation.with_loans(loan.circuits, loan.plan, {}).recorded_bytes > MAX_OBJECT_BYTES / 2:
        return None
    move = {allocation.uid: loan}
    loss = 0.0
    in_the_way = {draft.lent[port][0] for port in ports_in(loan.circuits) if port in draft.lent}
    for uid in sorted(in_the_way - {allocation.uid}):
        other = draft.ledger.allocations[uid]
        if not other.are_loans_timed:
            return None
        has = draft.loan_of(other)
        move[uid] = useful_part(draft.run, other, clear_of(has.circuits, loan.circuits))
        loss += draft.saving(other, has.seconds) - draft.saving(other, move[uid].seconds)

    gain = draft.saving(allocation, loan.seconds) - draft.saving(allocation, before.seconds) - loss
    recalls = len(move) > 1 or not set(before.circuits).issubset(loan.circuits)
    enough = max(wiring.layout.worth(allocation) * (MIN_MOVE_GAIN if recalls else MIN_GAIN), MOVE_MARGIN * loss)
    return _Weighed(gain, move) if gain >= enough else None


def _wired(draft: LoanDraft, allocation: Allocation, plan: Plan, wiring: Wiring) -> Loan:
    def is_unclaimed(circuit: Circuit) -> bool:
        is_taken = any(port in draft.lent or port in draft.ledger.guaranteed for port in circuit.ports)
        return draft.wiring.is_open(circuit) and not is_taken

    wanted = Counter(plan.circuits) - count_links(allocation.circuits)
    # Circuits that it is about to lose for want of use are still up, and cost nothing to keep.
    lapsing = filter(is_unclaimed, (*allocation.drains, *clear_of(allocation.loans, allocation.drains)))
    circuits = wiring.connect_evenly(wanted, (*draft.loan_of(allocation).circuits, *lapsing), draft.lent)
    if len(circuits) < wanted.total():
        return useful_part(draft.run, allocation, circuits)
    return Loan(circuits, plan.iteration_seconds, plan)
