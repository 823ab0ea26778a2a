"""Planning a job on its blocks, wiring the plan, and recording it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from delta_ocs import Plan, PlanningError, Problem
from delta_ocs.fabric.ports import Circuit, count_links, room_of
from delta_ocs.fabric.spread import is_complete
from delta_ocs.solve.algorithms import Algorithm
from delta_operator.api.allocation import MODEL_VERSION, AllocationSpec, JobReference, Search
from delta_operator.api.job_spec import JobSpec, Placement
from delta_operator.api.units import duration_text
from delta_operator.decide.phases.prediction import prediction_on
from delta_operator.decide.planning.candidates import problem_at
from delta_operator.decide.planning.requests import best_plan, buildable_plan, time_limit
from delta_operator.decide.planning.work import Runner
from delta_operator.decide.state.allocation import MAX_OBJECT_BYTES, Allocation, allocation_of
from delta_operator.decide.state.ledger import Ledger
from delta_operator.decide.state.queue import Queued
from delta_operator.decide.state.records import best_times_of, guarantee_of, rates_fit
from delta_operator.decide.state.refusal import Refusal
from delta_operator.decide.state.wiring import Wiring, clear_of


class Wired(NamedTuple):
    """A job's plan, with a pair of ports for each circuit."""

    placement: Placement
    problem: Problem
    best: Plan
    plan: Plan
    """The best that can be built."""
    circuits: tuple[Circuit, ...]


def wire(run: Runner, spec: JobSpec, placement: Placement, wiring: Wiring, existing: Sequence[Circuit]) -> Wired:
    """Existing circuits that the plan still needs keep their ports. Raises Refusal if a link can have no circuit."""

    def attempt(problem: Problem, algorithm: Algorithm) -> Wired:
        cabling = wiring.layout.cabling
        limit = time_limit(spec, wiring.layout)
        best = plan = best_plan(run, problem, algorithm, limit)
        spread, ports = wiring.spread(plan.circuits, existing, wiring.ledger.borrowed)
        if not is_complete(spread, plan.circuits):
            built = buildable_plan(run, problem, algorithm, limit, plan, room_of(ports), cabling.spread_of(existing))
            if not built:
                message = "Each of its links needs a free port of both blocks on one switch, and there are too few."
                raise Refusal("WaitingForPorts", message)
            plan, spread = built
        return Wired(placement, problem, best, plan, cabling.connect(spread, ports, existing))

    wired = attempt(problem_at(spec, placement, wiring.layout), spec.solver.algorithm)
    if rates_fit(wired.plan):
        return wired
    wired = attempt(replace(wired.problem, rate_control=False), "Auto")
    why = "Its rates are too many to publish, so it is planned for fair sharing."
    return wired._replace(plan=replace(wired.plan, summary=f"{why} {wired.plan.summary}"))


def kept_as_wired(run: Runner, wanted: Wired, allocation: Allocation) -> Wired:
    """The job that `wanted` is for, on the circuits that it has instead."""
    problem = wanted.problem
    circuits = count_links(allocation.circuits)
    best = wanted.best
    rate_control = problem.rate_control and allocation.can_use_rates
    plan = prediction_on(run, problem.job, circuits, problem.uncertainty, best.best_times, rate_control=rate_control)
    summary = (
        "It was edited while its pods ran, and has kept its circuits. "
        f"Planned afresh, it would take {duration_text(wanted.plan.iteration_seconds)} an iteration."
    )
    bound = best.lower_bound_seconds and min(best.lower_bound_seconds, plan.iteration_seconds)
    plan = replace(plan, summary=summary, lower_bound_seconds=bound)
    return wanted._replace(best=plan, plan=plan, circuits=allocation.circuits)


def grant(queued: Queued, wired: Wired, ledger: Ledger) -> None:
    """Record the job's new guarantee. It keeps the loans that still fit beside that."""
    granted = allocation_of(_spec_of(queued, wired, ledger.allocations.get(queued.uid)))
    size = granted.recorded_bytes
    if size > MAX_OBJECT_BYTES:
        # A write that the API server refused for its size would hold up every job behind it.
        raise PlanningError(f"its plan takes {size:,} bytes to record, and an object holds {MAX_OBJECT_BYTES:,}")
    links = set(wired.problem.job.links)
    loans = [circuit for circuit in clear_of(granted.loans, wired.circuits) if circuit.link in links]
    ledger.set_loans(granted, loans, None)


def _spec_of(queued: Queued, wired: Wired, before: Allocation | None) -> AllocationSpec:
    job = queued.job
    plan = wired.plan
    workload_uid = None
    if before:
        revision = before.spec.revision + (wired.circuits != before.circuits)
        if before.spec.admitted_spec.workload_ref == job.spec.workload_ref:
            workload_uid = before.spec.workload_uid
    else:
        revision = 1 + ((job.status and job.status.revision) or 0)
    search = Search(
        ideal_seconds=plan.ideal_seconds,
        compute_seconds=plan.compute_seconds,
        lower_bound_seconds=plan.lower_bound_seconds,
        unbuildable_seconds=None if plan.circuits == wired.best.circuits else wired.best.iteration_seconds,
        best_times=best_times_of(plan),
        entitled_ports=sum(ports for _, ports in wired.problem.ports),
        summary=plan.summary,
    )
    return AllocationSpec(
        fabric=job.spec.fabric,
        job=JobReference(namespace=queued.namespace, name=job.metadata.name, uid=queued.uid),
        revision=revision,
        admitted_spec=job.spec,
        placement=None if job.spec.placement else wired.placement,
        workload_uid=workload_uid,
        port_gbps=round(wired.problem.job.port_bytes_per_second * 8e-9),
        uncertainty=wired.problem.uncertainty or None,
        model_version=MODEL_VERSION,
        search=search,
        guaranteed=guarantee_of(plan, wired.circuits, search),
        borrowed=before and before.spec.borrowed,
        draining=before.spec.draining if before else (),
    )
