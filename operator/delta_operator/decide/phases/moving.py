"""Changing a running job's guarantee without a cut: off cordoned ports, or by growing it.

New circuits first come up as `incoming`, beside the guaranteed ones. Only when they are reported up do they join the
guarantee, and the circuits that they replace then drain. Until that moment nothing has been taken from the job. One
that its switch refuses stays incoming while the driver tries again, and holds up no other.
"""

from collections import Counter
from collections.abc import Set
from contextlib import suppress

from delta_ocs import PlanningError
from delta_ocs.fabric.ports import Circuit, count_links, count_ports, first_of_each
from delta_ocs.workload.job import Link
from delta_operator.api.allocation import Incoming
from delta_operator.api.units import fraction
from delta_operator.decide.phases.loan_moves import useful_part
from delta_operator.decide.planning.requests import plan_with
from delta_operator.decide.planning.work import NotReady, Runner, WorkFailed, on_behalf_of
from delta_operator.decide.state.allocation import Allocation
from delta_operator.decide.state.books import Books
from delta_operator.decide.state.bundles import pack
from delta_operator.decide.state.records import holding_of
from delta_operator.decide.state.wiring import Wiring, clear_of

_GROWN = "Its guarantee has grown since it was admitted, as ports came back."


def move_guarantees(books: Books, wiring: Wiring, run: Runner, leaving: Set[str]) -> None:
    """Older jobs get the ports first. A circuit that has nowhere to go stays where it is."""
    ledger = books.ledger
    for uid in books.holders():
        allocation = ledger.allocations[uid]
        if allocation.incoming and not _is_still_wanted(allocation, books, wiring):
            ledger.set_loans(allocation.changed(incoming=None), allocation.loans, None)
        _start_move(ledger.allocations[uid], books, wiring)
        if not ledger.allocations[uid].incoming and uid not in leaving:
            with suppress(NotReady, WorkFailed, PlanningError):
                _start_growth(ledger.allocations[uid], wiring, on_behalf_of(allocation.spec.job.namespace, run))
        allocation = ledger.allocations[uid]
        arrived = [each for each in allocation.incoming if each not in books.reports.failed]
        if arrived and books.are_up(arrived):
            _finish(allocation, arrived, books)


def _to_move(allocation: Allocation, books: Books, wiring: Wiring) -> list[Circuit]:
    """Those on cordoned ports, and those that a switch which no longer answers was asked for and never reported."""
    if not wiring.closed:
        return []
    never_up = books.reports.never_up
    return [each for each in allocation.circuits if wiring.layout.is_cordoned(each) or each in never_up]


def _is_still_wanted(allocation: Allocation, books: Books, wiring: Wiring) -> bool:
    can_come_up = all(map(wiring.is_open, allocation.incoming))
    return can_come_up and set(allocation.being_replaced) <= set(_to_move(allocation, books, wiring))


def _start_move(allocation: Allocation, books: Books, wiring: Wiring) -> None:
    under_way = set(allocation.being_replaced)
    old = [each for each in _to_move(allocation, books, wiring) if each not in under_way]
    if old:
        wanted = count_links(old)
        new = wiring.for_mending().connect(wanted, _own_loans(allocation, wiring, wanted), wiring.ledger.borrowed)
        _bring_up(allocation, wiring, new, replacing=first_of_each(old, count_links(new)))


def _start_growth(allocation: Allocation, wiring: Wiring, run: Runner) -> None:
    """A job that was admitted with less than its best topology may add circuits, up to its entitlement."""
    spec = allocation.spec
    if not spec.search.unbuildable_seconds or spec.missing or not spec.guaranteed.iteration_seconds:
        return
    own = count_links(allocation.circuits)
    in_use = count_ports(own)
    idle = Counter({block: len(wiring.idle(block)) for block in allocation.gpus_by_block})
    ports = (in_use + idle) & wiring.layout.entitlement(allocation) | in_use
    if ports == in_use:
        return
    plan = plan_with(run, allocation, own, ports, fraction(spec.admitted_spec.slowdown_tolerance))
    wanted = Counter(plan.circuits) - own
    if wanted:
        wired = wiring.connect_evenly(wanted, _own_loans(allocation, wiring, wanted), wiring.ledger.borrowed)
        _bring_up(allocation, wiring, useful_part(run, allocation, wired).circuits, replacing=[])


def _own_loans(allocation: Allocation, wiring: Wiring, wanted: Counter[Link]) -> list[Circuit]:
    """A circuit that the job borrows is up already, and so the cheapest to guarantee."""
    return first_of_each(filter(wiring.is_open, allocation.loans), wanted)


def _bring_up(allocation: Allocation, wiring: Wiring, new: tuple[Circuit, ...], replacing: list[Circuit]) -> None:
    if new:
        incoming = _incoming({*allocation.incoming, *new}, {*allocation.being_replaced, *replacing})
        wiring.ledger.set_loans(allocation.changed(incoming=incoming), clear_of(allocation.loans, new), None)


def _finish(allocation: Allocation, arrived: list[Circuit], books: Books) -> None:
    spec = allocation.spec
    replaced = first_of_each(allocation.being_replaced, count_links(arrived))
    circuits = {*allocation.circuits, *arrived}.difference(replaced)
    rest = _incoming(set(allocation.incoming).difference(arrived), set(allocation.being_replaced) - set(replaced))
    if len(replaced) == len(arrived):
        guaranteed = spec.guaranteed.model_copy(update={"circuits": pack(circuits)})
        changed = allocation.changed(incoming=rest, guaranteed=guaranteed)
    else:
        search = spec.search.model_copy(update={"summary": _GROWN})
        changed = allocation.changed(incoming=rest, guaranteed=holding_of(None, circuits), search=search)
    books.ledger.set_loans(changed, allocation.loans, None, replaced)


def _incoming(circuits: Set[Circuit], replacing: Set[Circuit]) -> Incoming | None:
    return Incoming(circuits=pack(circuits), replacing=pack(replacing)) if circuits else None
