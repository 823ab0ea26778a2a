"""`deltactl plan`: the operator's decision, with no cluster."""

import re
from collections.abc import Sequence

from pydantic import ValidationError

from delta_ocs.solve.algorithms import Algorithm
from delta_operator.api.allocation import OCSAllocation
from delta_operator.api.base import find_condition
from delta_operator.api.fabric import OCSFabric
from delta_operator.api.field_errors import FieldError, explain
from delta_operator.api.job import TrainingJob
from delta_operator.api.job_spec import SolverSpec
from delta_operator.api.kinds import AnyResource
from delta_operator.files import manifests
from delta_operator.files.manifests import BadInput, Input, Manifest
from delta_operator.report.progress import Progress


def settled(given: Input, overrides: dict[str, str], progress: Progress) -> list[AnyResource]:
    """All objects once these fabrics have come to rest."""
    resources = _with_solver([manifest.resource for manifest in given.manifests], overrides)

    # The planner takes longer to import than bad input takes to refuse.
    from delta_operator.decide.settle import settle

    result = settle(resources, progress.runner("Planning"), given.machines)
    _check_fabrics(result, given.manifests)
    return result


def schedules(resources: Sequence[AnyResource]) -> dict[str, object]:
    """Every admitted job's transfers between blocks, on its guaranteed topology."""
    from delta_ocs import PlanningError, transfers
    from delta_operator.decide.state.allocation import allocation_of
    from delta_operator.decide.state.records import planner_rates

    by_job: dict[str, object] = {}
    for allocation in (allocation_of(each.spec) for each in resources if isinstance(each, OCSAllocation)):
        topology = allocation.guaranteed
        circuits = {(link.a, link.b): link.circuits for link in topology.links}
        rates = planner_rates(topology)
        try:
            by_job[allocation.key] = transfers(allocation.job, circuits, rates)
        except PlanningError as error:
            raise BadInput(f"the OCSAllocation of {allocation.key}: spec.guaranteed: {error}") from None
    return by_job


def solver_overrides(algorithm: Algorithm | None, time_limit: str | None) -> dict[str, str]:
    """The fields of spec.solver that flags replace. Raises BadInput if one is not valid."""
    given = {"algorithm": algorithm, "time_limit": time_limit}
    overrides = {field: value for field, value in given.items() if value is not None}
    try:
        SolverSpec.model_validate(overrides)
    except ValidationError as error:
        raise BadInput(*(f"--time-limit: {problem.message}" for problem in explain(error, SolverSpec))) from None
    return overrides


def _with_solver(resources: list[AnyResource], overrides: dict[str, str]) -> list[AnyResource]:
    """Jobs that hold circuits are left alone: for them a new solver would be an edit."""
    holders = [resource.spec.job for resource in resources if isinstance(resource, OCSAllocation)]
    # A job that is given without a UID is the holder of that name.
    holding = {(f"{job.namespace}/{job.name}", uid) for job in holders for uid in (job.uid, None)}

    def overridden(resource: AnyResource) -> AnyResource:
        if not isinstance(resource, TrainingJob) or (resource.key, resource.metadata.uid) in holding:
            return resource
        solver = resource.spec.solver.model_copy(update=overrides)
        return manifests.with_spec(resource, resource.spec.model_copy(update={"solver": solver}))

    return [overridden(resource) for resource in resources]


def _check_fabrics(result: Sequence[AnyResource], given: Sequence[Manifest]) -> None:
    sources = {each.resource.key: each.source for each in given if isinstance(each.resource, OCSFabric)}
    for fabric in result:
        if isinstance(fabric, OCSFabric) and fabric.status:
            accepted = find_condition(fabric.status.conditions, "SpecAccepted")
            if accepted and accepted.status == "False":
                raise sources[fabric.key].refusal(_as_problem(accepted.message))


def _as_problem(message: str) -> FieldError:
    """Split off the field that a condition's message starts with, so that its line can be named."""
    match = re.fullmatch(r"(spec(?:\.\w+|\[\d+\])*): (.*)", message, re.DOTALL)
    if match is None:
        return FieldError((), message)
    return FieldError(tuple(int(step) if step.isdigit() else step for step in re.findall(r"\w+", match[1])), match[2])
