"""Keeping guarantees whole when ports fail."""

from delta_ocs.fabric.ports import count_links, ports_in
from delta_operator.decide.state.allocation import Allocation
from delta_operator.decide.state.books import Books
from delta_operator.decide.state.records import holding_of, links_of
from delta_operator.decide.state.wiring import Wiring, clear_of


def repair_guarantees(books: Books, wiring: Wiring) -> None:
    """Older jobs get the ports first."""
    mending = wiring.for_mending()
    for uid in books.holders():
        _repair(books.ledger.allocations[uid], mending)


def _repair(allocation: Allocation, wiring: Wiring) -> None:
    """Move the circuits that lost a port, and no others: to free ports first, then to lent ones, which are recalled."""
    ledger = wiring.ledger
    if not allocation.spec.missing and all(
        wiring.all_work(ports.keys()) for ports in (allocation.ports.guaranteed, allocation.ports.borrowed)
    ):
        return
    intact = list(filter(wiring.works, allocation.circuits))
    wanted = count_links(allocation.circuits) + allocation.missing
    lacking = wanted - count_links(intact)
    # The sound end of a broken circuit is the first choice for its replacement.
    freed = ports_in(set(allocation.circuits).difference(intact))
    circuits = sorted((*intact, *wiring.connect(lacking, (), ledger.borrowed, freed)))
    loans = clear_of(filter(wiring.works, allocation.loans), circuits)
    if (tuple(circuits), tuple(loans)) == (allocation.circuits, allocation.loans):
        return
    guaranteed = holding_of(None, circuits)
    if count_links(circuits) == count_links(allocation.circuits):
        guaranteed = allocation.spec.guaranteed.model_copy(update={"circuits": guaranteed.circuits})
    repaired = allocation.changed(guaranteed=guaranteed, missing=links_of(wanted - count_links(circuits)))
    ledger.set_loans(repaired, loans, None)
