"""Giving jobs GPUs and guaranteed circuits, oldest first."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile

from delta_ocs import PlanningError
from delta_operator.api.base import find_condition
from delta_operator.api.job import TrainingJob
from delta_operator.api.job_spec import JobSpec, Placement
from delta_operator.decide.phases.granting import Wired, grant, kept_as_wired, wire
from delta_operator.decide.phases.reservations import Reservations
from delta_operator.decide.phases.siting import Siting, fixed_placement
from delta_operator.decide.planning.work import NotReady, Runner, WorkFailed, on_behalf_of
from delta_operator.decide.state.allocation import Allocation
from delta_operator.decide.state.books import Books, Refusals
from delta_operator.decide.state.ledger import Ledger
from delta_operator.decide.state.nodes import NodeRoom
from delta_operator.decide.state.queue import Queued
from delta_operator.decide.state.refusal import Refusal
from delta_operator.decide.state.translate import gpus_by_block, ranks_of
from delta_operator.decide.state.wiring import Wiring

MAX_SOLVE_ATTEMPTS = 4
"""A job keeps its place and its GPUs through so many crashes of its solve. Then it has Failed."""

_PLANNING = Refusal("Planning", "The search for its topology is under way.")


def admit(books: Books, wiring: Wiring, room: NodeRoom, run: Runner) -> Refusals:
    """Bring the ledger in line with the jobs' specs, and say why that could not be done for some.

    Edits that need no other GPUs go first, since they can only make room. So do jobs that have lost their nodes.
    """
    allocations = books.ledger.allocations
    admission = _Admission(books, wiring, room, run)
    older = admission.reservations.older
    queue = books.active
    for uid in allocations.keys() - {queued.uid for queued in queue}:
        older.update(allocations[uid].held_gpus)

    changed = set()
    for queued in queue:
        allocation = allocations.get(queued.uid)
        if allocation and allocation.is_for(queued.job.spec):
            admission.rewire_if_stranded(queued, allocation)
            admission.rehouse_if_short(queued, allocations[queued.uid])
        elif allocation and _needs_no_other_gpus(queued.job.spec, allocation):
            admission.consider(queued)
        else:
            changed.add(queued.uid)
    for queued in queue:
        if queued.uid in changed:
            admission.consider(queued)
        if queued.uid in allocations:
            older.update(allocations[queued.uid].held_gpus)
    return admission.refusals


def refuse_all(books: Books) -> Refusals:
    """With no fabric in force, jobs keep what they hold and nothing else is admitted."""
    waits = f"It waits for OCSFabric {books.snapshot.name}"
    if books.snapshot.fabric:
        refusal = Refusal("FabricNotAccepted", f"{waits}, which is not accepted.")
    else:
        refusal = Refusal("FabricMissing", f"{waits}, which does not exist.")
    refusals = {}
    for queued in books.active:
        allocation = books.ledger.allocations.get(queued.uid)
        if not allocation or not allocation.is_for(queued.job.spec):
            refusals[queued.uid] = _failure_of(queued.job) or refusal
    return refusals


class _Admission:
    def __init__(self, books: Books, wiring: Wiring, room: NodeRoom, run: Runner) -> None:
        self.books = books
        self.wiring = wiring
        self.run = run
        self.room = room
        self.reservations = Reservations(wiring.layout, wiring.ledger, room, books.lingering_pods())
        self.refusals: Refusals = {}

    def consider(self, queued: Queued) -> None:
        """Admit a job or its edit, or note why not."""
        run = on_behalf_of(queued.namespace, self.run, is_urgent=True)
        siting = Siting(queued, self.wiring, self.reservations, run)
        is_edit = queued.uid in self.books.ledger.allocations
        try:
            self._stay_failed(queued, run)
            self._admit(queued, siting, run)
            return
        except Refusal as reason:
            refusal = reason
        except NotReady:
            refusal = _PLANNING
        except PlanningError as error:
            refusal = Refusal("Unplannable", f"The job cannot run: {error}.", final=True)
        except WorkFailed as error:
            message = f"The search failed, and will be tried again: {error}"
            refusal = Refusal("SolveFailed", message, final=error.attempts >= MAX_SOLVE_ATTEMPTS)
        self.refusals[queued.uid] = refusal
        # An edit keeps no place in the queue: two that wait for each other's GPUs would block it for good.
        if not refusal.final and (not is_edit or refusal is _PLANNING):
            self.reservations.reserve(queued, siting.gpus_to_reserve)

    def rewire_if_stranded(self, queued: Queued, allocation: Allocation) -> None:
        """Plan a job again that has not started, and waits for circuits on ports that have been closed since."""
        if not self.wiring.closed or self._has_started(queued, allocation):
            return
        kept = [each for each in allocation.circuits if self.wiring.is_open(each) or each in self.books.reports.last_up]
        if len(kept) < len(allocation.circuits):
            run = on_behalf_of(queued.namespace, self.run, is_urgent=True)
            with suppress(Refusal, NotReady, PlanningError, WorkFailed):
                grant(queued, wire(run, queued.job.spec, allocation.placement, self.wiring, kept), self.books.ledger)

    def rehouse_if_short(self, queued: Queued, allocation: Allocation) -> None:
        """Place a job again whose nodes cannot hold it, once its pods have ended. Until then it keeps what it has."""
        if not self._waits_to_move(queued):
            return
        run = on_behalf_of(queued.namespace, self.run, is_urgent=True)
        siting = Siting(queued, self.wiring, self.reservations, run)
        try:
            placement = self._new_home(queued, allocation, siting)
            grant(queued, self._wire(run, queued.job.spec, placement, allocation), self.books.ledger)
        except (Refusal, NotReady):
            self.reservations.reserve(queued, siting.gpus_to_reserve)
        except (PlanningError, WorkFailed):
            return

    def _waits_to_move(self, queued: Queued) -> bool:
        """Whether the job's nodes cannot hold it, and it is free to move."""
        allocation = self.books.ledger.allocations.get(queued.uid)
        if not allocation or queued.job.spec.placement or queued.assigned_blocks or queued.uid in self.books.running:
            return False
        if not self.room.short_blocks(allocation) or queued.job.metadata.deletion_timestamp:
            return False
        return not self.room.may_run_unlabelled(allocation)

    def _new_home(self, queued: Queued, allocation: Allocation, siting: Siting) -> Placement:
        """Younger jobs that wait to move give up their GPUs if that houses this one. Otherwise all would idle."""
        short = self.room.short_blocks(allocation)
        try:
            return siting.placement_away_from(short)
        except Refusal:
            younger = takewhile(lambda other: other is not queued, reversed(self.books.active))
            others = [self.books.ledger.allocations[other.uid] for other in younger if self._waits_to_move(other)]
            in_the_way = siting.enough_of(others)
            if not in_the_way:
                raise
        for other in in_the_way:
            self.books.ledger.release(other.uid)
        return siting.placement_away_from(short)

    def _admit(self, queued: Queued, siting: Siting, run: Runner) -> None:
        spec = queued.job.spec
        allocation = self.books.ledger.allocations.get(queued.uid)
        if queued.job.metadata.deletion_timestamp:
            raise Refusal("Deleting", "The job is being deleted.")
        under_pods = allocation if queued.uid in self.books.running else None
        if under_pods and not _leaves_pods_alone(spec, under_pods):
            message = "The edit would move running pods or change their workload. It waits for them."
            raise Refusal("PodsRunning", message)
        wired = self._wire(run, spec, siting.placement(), allocation)
        if under_pods and not set(under_pods.circuits).issubset(wired.circuits):
            if not _only_corrects_figures(spec, wired, under_pods):
                message = "The edit would take circuits from running pods. It waits for them to end."
                raise Refusal("PodsRunning", message)
            wired = kept_as_wired(run, wired, under_pods)
        grant(queued, wired, self.books.ledger)

    def _wire(self, run: Runner, spec: JobSpec, placement: Placement, allocation: Allocation | None) -> Wired:
        """A switch that does not answer is used only if the job cannot do without it, and the job then waits for it."""
        existing = list(filter(self.wiring.works, allocation.circuits if allocation else ()))
        try:
            return wire(run, spec, placement, self.wiring, existing)
        except Refusal:
            if not self.books.reports.unreachable:
                raise
            return wire(run, spec, placement, self.wiring.with_silent_switches(), existing)

    def _stay_failed(self, queued: Queued, run: Runner) -> None:
        """A job that has Failed comes back only once the empty fabric could admit it.

        Otherwise it would wait for GPUs, and keep them from all others, only to fail again when it has them.
        """
        job = queued.job
        failure = _failure_of(job)
        if not failure:
            return
        ledger = Ledger((), self.books.snapshot.now)
        empty = Wiring(self.wiring.layout, ledger, broken=frozenset())
        no_nodes = NodeRoom(replace(self.books.snapshot, nodes=()), empty.layout, ledger, ())
        try:
            placement = Siting(queued, empty, Reservations(empty.layout, ledger, no_nodes, {}), run).placement()
            grant(queued, wire(run, job.spec, placement, empty, ()), ledger)
        except NotReady:
            raise failure from None
        except (Refusal, WorkFailed):
            if failure.reason != _PLANNING.reason:
                raise failure from None

    def _has_started(self, queued: Queued, allocation: Allocation) -> bool:
        status = queued.job.status
        is_ready = status and status.phase == "Ready" and status.revision == allocation.spec.revision
        return bool(is_ready or queued.uid in self.books.running)


def _failure_of(job: TrainingJob) -> Refusal | None:
    """Why a job is Failed, if it is. The stored reason says nothing of a later edit."""
    admitted = job.status and job.status.phase == "Failed" and find_condition(job.status.conditions, "Admitted")
    if not admitted:
        return None
    if admitted.observed_generation != job.metadata.generation:
        return Refusal(_PLANNING.reason, "It had failed, and its edit is yet to be tried.", final=True)
    return Refusal(admitted.reason, admitted.message, final=True)


def _needs_no_other_gpus(spec: JobSpec, allocation: Allocation) -> bool:
    placement = fixed_placement(spec, allocation)
    return bool(placement and Counter(gpus_by_block(spec.gpus, placement)) <= Counter(allocation.gpus_by_block))


def _leaves_pods_alone(spec: JobSpec, allocation: Allocation) -> bool:
    before = allocation.spec.admitted_spec
    stays = fixed_placement(spec, allocation) == allocation.placement
    return stays and (ranks_of(spec), spec.workload_ref) == (ranks_of(before), before.workload_ref)


def _only_corrects_figures(spec: JobSpec, wired: Wired, allocation: Allocation) -> bool:
    """Whether the edit says only that the same pods take other times or send other sizes, over the links they have."""
    figures = {"profile": spec.profile, "model": spec.model, "uncertainty": spec.uncertainty}
    has_its_links = set(wired.problem.job.links) == {circuit.link for circuit in allocation.circuits}
    is_whole = has_its_links and not allocation.spec.missing
    return is_whole and allocation.spec.admitted_spec.model_copy(update=figures) == spec
