"""Showing jobs that another release admitted with this release's figures, on the circuits that they hold."""

from dataclasses import replace

from delta_ocs import Job, Plan, PlanningError
from delta_ocs.solve.problem import normalized_communication_time
from delta_operator.api.allocation import MODEL_VERSION, AllocationSpec
from delta_operator.api.base import Condition
from delta_operator.api.job import JobStatus, Topology
from delta_operator.decide.phases.prediction import prediction_for, prediction_on, with_prediction
from delta_operator.decide.planning.work import Runner
from delta_operator.decide.state.allocation import allocation_of
from delta_operator.decide.state.records import blank_search, holding_of
from delta_operator.report.analysis import admitted_uncertainty, as_admitted
from delta_operator.report.progress import Progress
from delta_operator.report.state import State, has_outdated_figures
from delta_operator.report.status import circuits_of


def renewed(state: State, progress: Progress) -> State:
    """The same state with no figure of another model in it, and a note for each job that had some."""
    run = progress.runner("Predicting anew")
    jobs = []
    allocations = dict(state.allocations)
    gaps = list(state.gaps)
    for job in state.jobs:
        if not (job.status and has_outdated_figures(job)):
            jobs.append(job)
            continue
        status = _without_figures(job.status)
        uid = job.metadata.uid or ""
        try:
            _, planned = as_admitted(state, job)
            status = status.model_copy(update=_figures(run, planned, admitted_uncertainty(state, job), job.status))
            if uid in allocations:
                allocations[uid] = _renewed_allocation(run, allocations[uid])
            outcome = "are worked out anew here"
        except PlanningError as error:
            outcome = f"are left out, since they cannot be worked out anew: {error}"
        gaps.append(f"the times and rates of {job.key} come from another release's model, and {outcome}")
        jobs.append(job.model_copy(update={"status": status}))
    return replace(state, jobs=jobs, allocations=allocations, gaps=gaps)


def _renewed_allocation(run: Runner, stored: AllocationSpec) -> AllocationSpec:
    allocation = allocation_of(stored)
    plan = prediction_for(run, allocation, rate_control=stored.guaranteed.rates is not None)
    return with_prediction(allocation, plan).spec


def _without_figures(status: JobStatus) -> JobStatus:
    blanks = {
        "model_version": MODEL_VERSION,
        "ideal_seconds": None,
        "lower_bound_seconds": None,
        "rounded": None,
        "guaranteed": status.guaranteed and _links_alone(status.guaranteed),
        "granted": status.granted and _links_alone(status.granted),
        "conditions": tuple(_without_claims(each) for each in status.conditions if each.type != "WiringLimited"),
    }
    return status.model_copy(update=blanks)


def _links_alone(topology: Topology) -> Topology:
    return Topology(ports=topology.ports, links=topology.links)


def _without_claims(condition: Condition) -> Condition:
    """Admitted's message ends with the search's verdict, and that of failed ports with an iteration time."""
    if condition.type == "Admitted":
        return condition.model_copy(update={"message": blank_search("OtherModel", 0).summary})
    message, _, _ = condition.message.partition(" An iteration now takes")
    return condition.model_copy(update={"message": message})


def _figures(run: Runner, job: Job, uncertainty: float, stored: JobStatus) -> dict[str, object]:
    """The new values of a status's fields."""
    figures: dict[str, object] = {}
    for field, topology in (("guaranteed", stored.guaranteed), ("granted", stored.granted)):
        if topology is None:
            continue
        circuits = circuits_of(topology)
        for a, b in job.links:
            if not circuits[a, b]:
                raise PlanningError(f"blocks {a} and {b} talk, and have no circuit")
        plan = prediction_on(run, job, circuits, uncertainty, rate_control=topology.rates is not None)
        figures[field] = _with_plan(topology, plan)
        figures["ideal_seconds"] = plan.ideal_seconds
    return figures


def _with_plan(topology: Topology, plan: Plan) -> Topology:
    seconds = plan.iteration_seconds
    nct = normalized_communication_time(seconds, ideal_seconds=plan.ideal_seconds, compute_seconds=plan.compute_seconds)
    return topology.model_copy(update={"iteration_seconds": seconds, "nct": nct, "rates": holding_of(plan, ()).rates})
