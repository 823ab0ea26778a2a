"""Undoing a former leader's late grants, before anything else is decided.

The API server checks a write against its own object alone. So a grant that a former leader sent, and that lands late,
can take a port or a GPU that the new leader has given away, or that the fabric no longer has. What has been published
wins: hosts may be using it. The corrections are a decision's first writes, and nothing is published unless they land.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator

from delta_ocs.fabric.ports import Circuit, Port, count_links
from delta_operator.api.job import JobStatus
from delta_operator.decide.state.allocation import Allocation
from delta_operator.decide.state.books import Books
from delta_operator.decide.state.layout import Layout, check_against, layout_of
from delta_operator.decide.state.records import holding_of, links_of
from delta_operator.decide.state.refusal import Refusal
from delta_operator.decide.state.switches import entries_of
from delta_operator.decide.state.writes import Notice


def heal_late_grants(books: Books) -> list[Notice]:
    """Returns a warning for each job that had to yield to another."""
    _withdraw_outdated(books)
    return _heal_double_bookings(books)


def _withdraw_outdated(books: Books) -> None:
    """A grant that was made before an edit of the fabric may name a block that is gone, or the wrong fibres."""
    fabric = books.snapshot.accepted_spec
    published = {queued.uid for queued in books.queue if queued.job.status and queued.job.status.guaranteed}
    unpublished = books.ledger.allocations.keys() - published
    if not fabric or not unpublished:
        return
    layout = layout_of(fabric)
    outdated = [uid for uid in unpublished if not _fits(books.ledger.allocations[uid], layout)]
    if outdated:
        claims = _Claims(books)
        books.ledger.correct({uid: None for uid in outdated if not claims.is_known(uid)})


def _fits(allocation: Allocation, layout: Layout) -> bool:
    try:
        check_against(layout, [allocation])
    except Refusal:
        return False
    return True


def _heal_double_bookings(books: Books) -> list[Notice]:
    ledger = books.ledger
    fabric = books.snapshot.accepted_spec
    sizes = {block.name: block.gpus for block in fabric.blocks} if fabric else {}
    overfull = {block for block, gpus in sizes.items() if ledger.gpus[block] > gpus}
    if not overfull and not ledger.has_ports_booked_twice():
        return []

    claims = _Claims(books)
    corrections: dict[str, Allocation | None] = {}
    for uid, lost in claims.lost_circuits().items():
        corrections[uid] = claims.without(ledger.allocations[uid], lost)
    standing = [uid for uid in claims.by_strength if corrections.get(uid, True)]
    corrections |= dict.fromkeys(claims.without_room(standing, {block: sizes[block] for block in overfull}))

    notices = [_notice(books, ledger.allocations[uid], corrected) for uid, corrected in sorted(corrections.items())]
    ledger.correct(corrections)
    return [notice for notice in notices if notice]


class _Claims:
    """Who has the better claim to a port or a GPU."""

    def __init__(self, books: Books) -> None:
        self._books = books
        self._allocations = books.ledger.allocations
        self._statuses = {queued.uid: queued.job.status or JobStatus() for queued in books.queue}
        self._listed = {
            (circuit, entry.job) for config in books.snapshot.configs for circuit, entry in entries_of(config).items()
        }
        # Of equal claims, the older job's comes first.
        self.by_strength = sorted(books.holders(), key=self._strength, reverse=True)

    def lost_circuits(self) -> dict[str, set[Circuit]]:
        """A circuit that an OCSConfig lists keeps its ports. Of two that none lists, a guarantee beats a loan."""
        claims = []
        for rank, uid in enumerate(self.by_strength):
            allocation = self._allocations[uid]
            for is_spare, circuits in enumerate((allocation.circuits, (*allocation.incoming, *allocation.loans))):
                claims += [((each, allocation.key) not in self._listed, is_spare, rank, each, uid) for each in circuits]
        taken: set[Port] = set()
        lost: defaultdict[str, set[Circuit]] = defaultdict(set)
        for *_, circuit, uid in sorted(claims):
            if taken.isdisjoint(circuit.ports):
                taken.update(circuit.ports)
            else:
                lost[uid].add(circuit)
        return lost

    def without(self, allocation: Allocation, lost: set[Circuit]) -> Allocation | None:
        """A job that nobody has heard of yet is admitted afresh. Any other keeps the rest, and is repaired."""
        lost_own = lost.intersection(allocation.circuits)
        if lost_own and not self.is_known(allocation.uid):
            return None
        if lost.intersection(allocation.loans):
            allocation = allocation.with_loans(set(allocation.loans) - lost, None, allocation.drains)
        if lost.intersection(allocation.incoming):
            allocation = allocation.changed(incoming=None)
        if lost_own:
            guaranteed = holding_of(None, set(allocation.circuits) - lost_own)
            allocation = allocation.changed(
                guaranteed=guaranteed, missing=links_of(allocation.missing + count_links(lost_own))
            )
        return allocation

    def without_room(self, uids: list[str], sizes: dict[str, int]) -> Iterator[str]:
        """The weakest claims to these blocks' GPUs. A job whose pods run is never among them."""
        used: Counter[str] = Counter()
        for uid in uids:
            own = self._allocations[uid].held_gpus
            fits = all(used[block] + own[block] <= sizes[block] for block in own.keys() & sizes.keys())
            if fits or uid in self._books.running:
                used.update(own)
            else:
                yield uid

    def is_known(self, uid: str) -> bool:
        """Whether a pod, a status or a switch has been told of the job's grant."""
        return any(self._strength(uid))

    def _strength(self, uid: str) -> tuple[bool, bool, bool]:
        allocation = self._allocations[uid]
        status = self._statuses.get(uid)
        is_in_status = bool(status and status.guaranteed and status.placement == allocation.placement)
        is_on_a_switch = any((circuit, allocation.key) in self._listed for circuit in allocation.circuits)
        return uid in self._books.running, is_in_status, is_on_a_switch


def _notice(books: Books, allocation: Allocation, corrected: Allocation | None) -> Notice | None:
    job = next((queued.job for queued in books.queue if queued.uid == allocation.uid), None)
    about = job or books.snapshot.fabric
    outcome = "It gives those ports up" if corrected else "Its grant is withdrawn, and it keeps its place in the queue"
    message = f"{allocation.key} was granted ports or GPUs that another job has, most likely by a former leader."
    return Notice(about, "BookedTwice", f"{message} {outcome}.") if about else None
