"""Giving jobs GPUs and guaranteed circuits, oldest first."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from functools import lru_cache

from delta_ocs import Plan, PlanningError, Problem
from delta_ocs.fabric.ports import Circuit, room_of
from delta_ocs.fabric.spread import is_complete, spread_quickly
from delta_operator.api.allocation import AllocationSpec, JobReference, Search
from delta_operator.api.job import Algorithm, JobSpec, TrainingJob
from delta_operator.api.units import seconds
from delta_operator.decide.held import Held, held_by, holding_of, rates_fit
from delta_operator.decide.layout import Layout
from delta_operator.decide.ledger import Ledger
from delta_operator.decide.refusal import Refusal
from delta_operator.decide.solves import best_plan, buildable_plan, check_connectable
from delta_operator.decide.translate import job_of, problem_of
from delta_operator.decide.work import NotReady, Runner, WorkFailed

MAX_OBJECT_BYTES = 1_400_000
"""etcd takes 1.5 MiB, and the API server adds metadata."""


@dataclass(frozen=True)
class Queued:
    """A job, and its place in the queue."""

    job: TrainingJob
    uid: str
    queued_at: datetime


def queue_of(jobs: Iterable[TrainingJob], now: datetime) -> list[Queued]:
    """The jobs, oldest first. A resized job goes to the back."""
    queue = []
    for job in jobs:
        if job.status and job.status.queued_at:
            queued_at = job.status.queued_at if job.status.queued_gpus in (None, job.spec.gpus) else now
        else:
            queued_at = job.metadata.creation_timestamp or now
        queue.append(Queued(job, job.metadata.uid or job.key, queued_at.replace(microsecond=0)))
    return sorted(queue, key=lambda queued: queued.queued_at)


def admit(queue: list[Queued], layout: Layout, ledger: Ledger, run: Runner) -> dict[str, Refusal]:
    """Bring the ledger in line with the jobs' specs. Returns, by UID, why that could not be done for some."""
    admission = _Admission(layout, ledger, run)
    refusals = {}

    def holds_its_size(queued: Queued) -> bool:
        held = ledger.held.get(queued.uid)
        return held is not None and held.spec.admitted_spec.gpus >= queued.job.spec.gpus

    for queued in sorted(queue, key=holds_its_size, reverse=True):
        held = ledger.held.get(queued.uid)
        if held is None or held.spec.admitted_spec != queued.job.spec:
            try:
                admission.consider(queued, held)
            except Refusal as refusal:
                refusals[queued.uid] = refusal
            except PlanningError as error:
                refusals[queued.uid] = Refusal("Unplannable", f"The job cannot run: {error}.", final=True)
            except WorkFailed as error:
                refusals[queued.uid] = Refusal("SolveFailed", f"The search failed, and will be tried again: {error}")
    return refusals


@lru_cache(maxsize=16384)
def _problem(spec: JobSpec, layout: Layout) -> Problem:
    job = job_of(spec, spec.placement, layout.spec.port_gbps)
    problem = problem_of(spec, job, layout.blocks, rate_control=layout.spec.rate_control)
    _ = problem.limits  # A job with more neighbours than ports fails now, not after its wait.
    return problem


class _Admission:
    def __init__(self, layout: Layout, ledger: Ledger, run: Runner) -> None:
        self.layout, self.ledger, self.run = layout, ledger, run
        self.reserved: Counter[str] = Counter()
        """GPUs that older jobs wait for. A younger job that took them could starve those."""
        self.reserved_by: dict[str, str] = {}

    def consider(self, queued: Queued, held: Held | None) -> None:
        job = queued.job
        if job.metadata.deletion_timestamp:
            raise Refusal("Deleting", "The job is being deleted.")
        problem = _problem(job.spec, self.layout)
        more = Counter(problem.job.gpus_by_block) - Counter(held.gpus_by_block if held else {})
        try:
            check_connectable(self.run, problem.job, self.layout.cabling)
            if shortage := self._shortage(more):
                raise Refusal("WaitingForGPUs", shortage)
            plan, circuits = self._plan(job.spec, job.spec.solver.algorithm, problem, held)
            if not rates_fit(plan):
                plan, circuits = self._plan(job.spec, "Auto", replace(problem, rate_control=False), held)
                why = "Its rates are too many to publish, so it is planned for fair sharing."
                plan = replace(plan, summary=f"{why} {plan.summary}")
        except Refusal:
            # An edit keeps no place in the queue: two that wait for each other's GPUs would block it for good.
            if not held:
                self._reserve(job, more)
            raise
        except NotReady:
            self._reserve(job, more)
            raise Refusal("Planning", "The search for its topology is under way.") from None
        spec = _allocation(queued, held, problem, plan, circuits)
        _check_size(job, spec)
        self.ledger.put(spec)

    def _shortage(self, more: Mapping[str, int]) -> str | None:
        """The message leaves out counts that change with every neighbour, so that it is rarely written again."""
        free = {block: self.layout.blocks[block].gpus - self.ledger.gpus[block] for block in more}
        for block, gpus in more.items():
            if gpus > free[block]:
                return f"It waits for {gpus} GPUs in block {block}, where other jobs hold too many."
        for block, gpus in more.items():
            if gpus > free[block] - self.reserved[block]:
                return f"The free GPUs in block {block} are kept for {self.reserved_by[block]}, which is older."
        return None

    def _reserve(self, job: TrainingJob, gpus: Mapping[str, int]) -> None:
        self.reserved.update(gpus)
        for block in gpus:
            self.reserved_by.setdefault(block, job.key)

    def _plan(
        self, spec: JobSpec, algorithm: Algorithm, problem: Problem, held: Held | None
    ) -> tuple[Plan, tuple[Circuit, ...]]:
        cabling = self.layout.cabling
        time_limit = min(seconds(spec.solver.time_limit), seconds(self.layout.spec.max_time_limit))
        plan = best_plan(self.run, problem, algorithm, time_limit)
        existing = held.circuits if held else ()
        own = {port for circuit in existing for port in circuit.ports}
        free = cabling.free_ports(problem.job.gpus_by_block, self.ledger.ports, own)
        room, before = room_of(free), cabling.spread_of(existing)
        spread = spread_quickly(plan.circuits, room, before)
        if not is_complete(spread, plan.circuits):
            built = buildable_plan(self.run, problem, algorithm, time_limit, plan, room, before)
            if built is None:
                raise Refusal(
                    "WaitingForPorts",
                    "Each of its links needs a free port of both blocks on one switch, and there are too few.",
                )
            plan, spread = built
        return plan, cabling.connect(spread, free, existing)


def _allocation(
    queued: Queued, held: Held | None, problem: Problem, plan: Plan, circuits: tuple[Circuit, ...]
) -> AllocationSpec:
    job = queued.job
    if held:
        revision = held.spec.revision + (circuits != held.circuits)
    else:
        revision = 1 + ((job.status and job.status.revision) or 0)
    return AllocationSpec(
        fabric=job.spec.fabric,
        job=JobReference(namespace=job.metadata.namespace or "default", name=job.metadata.name, uid=queued.uid),
        revision=revision,
        admitted_spec=job.spec,
        port_gbps=round(problem.job.port_bytes_per_second * 8e-9),
        search=Search(
            ideal_seconds=plan.ideal_seconds,
            compute_seconds=plan.compute_seconds,
            lower_bound_seconds=plan.lower_bound_seconds,
            entitled_ports=sum(ports for _, ports in problem.ports),
            summary=plan.summary,
        ),
        guaranteed=holding_of(plan, circuits),
    )


def _check_size(job: TrainingJob, spec: AllocationSpec) -> None:
    """A write that the API server refused for its size would hold up every job behind it."""
    held = held_by(spec)
    status = len(held.placement.model_dump_json()) + 2 * len(held.guaranteed.model_dump_json())
    size = max(len(spec.model_dump_json()), len(job.spec.model_dump_json()) + status)
    if size > MAX_OBJECT_BYTES:
        raise PlanningError(f"its plan takes {size:,} bytes to record, and an object holds {MAX_OBJECT_BYTES:,}")
