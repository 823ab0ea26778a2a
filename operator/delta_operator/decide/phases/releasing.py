"""Giving back what has ended: finished and evicted jobs' allocations, and recalled loans whose time is up."""

from collections.abc import Sequence

from delta_ocs.fabric.ports import Circuit
from delta_operator.api.pods import Pod
from delta_operator.decide.state.allocation import Allocation
from delta_operator.decide.state.books import Books
from delta_operator.decide.state.records import holding_of
from delta_operator.decide.state.switches import entries_of


def release_ended(books: Books) -> set[str]:
    """Release the jobs that are over, and note the others' workloads.

    Returns the UIDs of those that are over and keep their allocation for now: until their pods have ended, and until
    their stored status says that they have stopped.
    """
    ledger = books.ledger
    leaving = set()
    for uid, allocation in sorted(ledger.allocations.items()):
        lifecycle = books.lifecycles.get(uid)
        if lifecycle and not lifecycle.stopped:
            if lifecycle.workload and not allocation.spec.workload_uid:
                ledger.put(allocation.changed(workload_uid=lifecycle.workload.uid))
        elif lifecycle and not lifecycle.is_on_record:
            leaving.add(uid)
        elif uid in books.running:
            leaving.add(uid)
            if uid not in books.snapshot.unreadable_jobs:
                ledger.put(_vacated(allocation, books.running[uid]))
        elif uid not in books.snapshot.unreadable_jobs:
            ledger.release(uid)
    return leaving


def _vacated(allocation: Allocation, pods: Sequence[Pod]) -> Allocation:
    """Without the blocks that its pods have left. Their circuits go too once every pod has been told to stop."""
    occupied = {block for pod in pods for block in allocation.blocks_of(pod)}
    vacated = allocation.gpus_by_block.keys() - (occupied & allocation.held_gpus.keys())
    if not vacated:
        return allocation
    allocation = allocation.changed(vacated=tuple(sorted(vacated)))
    kept = [circuit for circuit in allocation.circuits if vacated.isdisjoint(circuit.link)]
    if any(pod.is_live for pod in pods) or len(kept) == len(allocation.circuits):
        return allocation
    return allocation.changed(guaranteed=holding_of(None, kept), missing=(), incoming=None)


def end_drains(books: Books) -> None:
    """Drop the draining circuits whose deadline has passed.

    A drain that no OCSConfig shows yet, because the operator died before it could say so, starts over.
    """
    ledger = books.ledger
    if not ledger.draining:
        return
    unannounced: set[Circuit] = set()
    for config in books.snapshot.configs:
        unannounced.update(circuit for circuit, entry in entries_of(config).items() if not entry.draining)
    for allocation in list(ledger.allocations.values()):
        drains = {}
        for circuit, until in allocation.drains.items():
            if circuit in unannounced:
                drains[circuit] = max(until, ledger.new_drains_end_at)
            elif until > books.snapshot.now:
                drains[circuit] = until
        if drains != allocation.drains:
            ledger.put(allocation.with_drains(drains))
