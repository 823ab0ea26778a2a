"""Lending the ports that no guaranteed circuit uses, where they save the most weighted GPU time.

Jobs take turns, and in its turn a job makes its best move (`loan_moves`). A move is made only if it raises the weighted
time that all loans together save, by a margin. That sum is bounded, so the turns come to an end, and no loan goes back
and forth. No move touches a guaranteed circuit, so a job is never slower than without lending.

A loan is recalled by recording its borrower without it, here or in `Ledger.put` when another job takes its ports.
"""

from collections.abc import Set

from delta_ocs import PlanningError
from delta_ocs.fabric.ports import Circuit
from delta_ocs.groups import connected
from delta_operator.decide.phases.loan_moves import LoanDraft, Move, best_move, can_gain, useful_part
from delta_operator.decide.planning.work import MAX_WAITING, NotReady, Runner, WorkFailed
from delta_operator.decide.state.allocation import Allocation
from delta_operator.decide.state.books import Books
from delta_operator.decide.state.wiring import Wiring

_MAX_ROUNDS = 16
_MAX_REMEMBERED = 65536

_content: set[int] = set()
"""Hashes of the neighbourhoods in which a job is known to gain nothing. Most stay the same between decisions."""


def lend(books: Books, wiring: Wiring, run: Runner, leaving: Set[str]) -> None:
    """Jobs that are `leaving` give their loans back."""
    _recall_from_closed_ports(books, wiring)
    waiting = _review_loans(wiring, run, leaving)
    draft = LoanDraft(wiring, run)
    borrowers = [
        allocation
        for allocation in wiring.ledger.allocations.values()
        if _may_borrow(allocation, wiring, leaving)
        and allocation.are_loans_timed
        and can_gain(allocation, allocation.guaranteed.iteration_seconds or 0.0)
    ]
    waiting |= _take_turns(draft, borrowers)
    _record(draft, waiting)


def _may_borrow(allocation: Allocation, wiring: Wiring, leaving: Set[str]) -> bool:
    return bool(allocation.uid not in leaving and not allocation.cut_links and wiring.layout.worth(allocation))


def _recall_from_closed_ports(books: Books, wiring: Wiring) -> None:
    """A loan that is up may stay on a switch that does not answer, since that keeps its mirrors where they are."""

    def may_stay(circuit: Circuit) -> bool:
        is_cordoned = wiring.layout.is_cordoned(circuit) or not wiring.closed_blocks.isdisjoint(circuit.link)
        return not is_cordoned and (wiring.is_open(circuit) or circuit in books.reports.last_up)

    for allocation in list(books.ledger.allocations.values()) if wiring.closed or wiring.closed_blocks else ():
        kept = list(filter(may_stay, allocation.loans))
        if len(kept) < len(allocation.loans):
            books.ledger.set_loans(allocation, kept, None)


def _review_loans(wiring: Wiring, run: Runner, leaving: Set[str]) -> set[str]:
    """Recall the loans that may not stay, and those that no longer gain. Returns the jobs that wait for a solve."""
    ledger = wiring.ledger
    waiting = set()
    for allocation in list(ledger.allocations.values()):
        if not _may_borrow(allocation, wiring, leaving):
            if allocation.loans:
                ledger.set_loans(allocation, (), None)
        elif not allocation.are_loans_timed and allocation.guaranteed.iteration_seconds:
            try:
                loan = useful_part(run, allocation, allocation.loans)
                ledger.set_loans(allocation, loan.circuits, loan.plan)
            except NotReady:
                waiting.add(allocation.uid)
            except (WorkFailed, PlanningError):
                ledger.set_loans(allocation, (), None)
    return waiting


def _take_turns(draft: LoanDraft, borrowers: list[Allocation]) -> set[str]:
    """Those with the most to gain go first, and a move gives everyone near it another turn.

    Returns the jobs that have a turn to come, once a solve has ended.
    """
    borrowers.sort(key=lambda each: (-draft.saving(each, each.spec.search.ideal_seconds), each.key))
    due = {allocation.uid for allocation in borrowers}
    solving: set[str] = set()
    put_off: set[str] = set()
    for allocation in borrowers * _MAX_ROUNDS:
        if not due:
            break
        if allocation.uid not in due:
            continue
        due.remove(allocation.uid)
        if len(solving) >= MAX_WAITING:
            put_off.add(allocation.uid)
            continue
        try:
            for uid in _turn(draft, allocation):
                due.update(draft.ledger.neighbours(uid))
        except NotReady:
            solving.add(allocation.uid)
    return solving | put_off


def _turn(draft: LoanDraft, allocation: Allocation) -> Move:
    neighbours = draft.ledger.neighbours(allocation.uid)
    wiring = draft.wiring
    serials = (wiring.layout.serial, allocation.serial, *sorted(each.serial for each in neighbours.values()))
    neighbourhood = hash((serials, wiring.broken, wiring.closed))
    is_as_stored = draft.changes.keys().isdisjoint(neighbours)
    if is_as_stored and neighbourhood in _content:
        return {}
    try:
        move = best_move(draft, allocation)
    except (WorkFailed, PlanningError):
        return {}
    if is_as_stored and not move:
        if len(_content) > _MAX_REMEMBERED:
            _content.clear()
        _content.add(neighbourhood)
    draft.make(move)
    return move


def _record(draft: LoanDraft, waiting: set[str]) -> None:
    """Write the draft, except near a job that waits: what is lent there might only have to be recalled.

    Those who give ports up go first, so that those who take them need recall nothing more.
    """
    ledger = draft.ledger
    unsettled: set[str] = set()
    if waiting and draft.changes:
        for group in connected(ledger.allocations, ledger.residents.values()):
            if waiting.intersection(group):
                unsettled.update(group)

    def growth(uid: str) -> tuple[int, str]:
        return len(draft.changes[uid].circuits) - len(ledger.allocations[uid].loans), uid

    for uid in sorted(draft.changes.keys() - unsettled, key=growth):
        loan = draft.changes[uid]
        ledger.set_loans(ledger.allocations[uid], loan.circuits, loan.plan)
