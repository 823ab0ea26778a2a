"""An admitted job in the planner's terms, and what the planner can say about it."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from delta_ocs import Job, PlanningError, Problem
from delta_ocs.simulate.timetable import Timetable
from delta_ocs.solve.planner import schedule_on
from delta_ocs.solve.problem import BestTime
from delta_ocs.solve.what_if import Part, WhatIf, links_by_part, worst_loss
from delta_ocs.workload.channels import COLLECTIVE_KINDS, EMBED, FWD, KINDS, SYNC
from delta_ocs.workload.iteration import Workload
from delta_ocs.workload.job import Link
from delta_operator.api.base import find_condition
from delta_operator.api.job import JobStatus, Topology, TrainingJob
from delta_operator.api.job_spec import JobSpec
from delta_operator.decide.state.allocation import allocation_of
from delta_operator.decide.state.records import planner_rates
from delta_operator.decide.state.translate import job_of, problem_of
from delta_operator.report.state import State
from delta_operator.report.status import circuits_of, spec_in_force

_NEGLIGIBLE = 1e-7
"""A share of the iteration that is only rounding."""


class Group(NamedTuple):
    """Links that play the same part."""

    carries: str
    links: list[Link]
    example: Link
    """The one that holds up the critical path most, or else one with the fewest circuits."""
    held_up_seconds: float


class Alternative(NamedTuple):
    """What another algorithm would have made of a job's ports."""

    name: str
    ports: int
    seconds: float
    worst_loss: float | None = None
    """Given where the job's times are uncertain."""


@dataclass(frozen=True)
class Analysis:
    """An admitted job's iteration, and what would change it. Each figure is worked out when first asked for."""

    spec: JobSpec
    timetable: Timetable
    """On the granted topology."""
    guaranteed: Topology
    granted: Topology
    uncertainty: float
    problem: Problem | None
    """The job with its entitlement, where its fabric is known."""

    @cached_property
    def circuits(self) -> Counter[Link]:
        return circuits_of(self.granted)

    @cached_property
    def what_if(self) -> WhatIf:
        return WhatIf(self.timetable.workload, self.plans_rates(self.granted))

    @property
    def negligible_seconds(self) -> float:
        return _NEGLIGIBLE * self.timetable.iteration_seconds

    @cached_property
    def groups(self) -> list[Group]:
        """Those that hold up the critical path come first."""
        held_up = dict.fromkeys(self.timetable.job.links, 0.0)
        for span in self.timetable.critical_path:
            if span.link and span.held_up_seconds > self.negligible_seconds:
                held_up[span.link] += span.held_up_seconds
        groups = []
        for part, links in links_by_part(self.timetable.workload).items():
            example = min(links, key=lambda link: (-held_up[link], self.circuits[link]))
            groups.append(Group(_describe(part), links, example, sum(held_up[link] for link in links)))
        return sorted(groups, key=lambda group: -group.held_up_seconds)

    def change_seconds(self, links: list[Link], step: int) -> float | None:
        """What so many more circuits on each of these links add. A link keeps its last, and None means all did."""
        changed = {**self.circuits, **{link: max(self.circuits[link] + step, 1) for link in links}}
        if changed == self.circuits:
            return None
        change = self.what_if.seconds(changed) - self._reference_seconds
        return change if abs(change) > self.negligible_seconds else 0.0

    @cached_property
    def _reference_seconds(self) -> float:
        """Not the published time, whose rates may come from a longer search than a changed topology gets."""
        return self.what_if.seconds(self.circuits)

    @cached_property
    def baselines(self) -> list[Alternative]:
        if not (self.problem and self.circuits):
            return []
        problem = self.problem
        what_if = self.what_if._replace(rate_control=self.plans_rates(self.guaranteed))
        alternatives = []
        for name, circuits in what_if.baselines(problem).items():
            loss = worst_loss(problem, circuits) if problem.uncertainty and problem.best_times else None
            alternatives.append(Alternative(name, 2 * sum(circuits.values()), what_if.seconds(circuits), loss))
        return alternatives

    def plans_rates(self, topology: Topology) -> bool:
        """Whether what is compared with this topology gets rates for exact times. An uncertain job has none such."""
        return topology.rates is not None and not self.uncertainty


def as_admitted(state: State, job: TrainingJob) -> tuple[JobSpec, Job]:
    """The spec that a job was admitted with, and the same in the planner's terms. Raises PlanningError if unknown."""
    if stored := state.allocations.get(job.metadata.uid or ""):
        return stored.admitted_spec, allocation_of(stored).job
    status = job.status or JobStatus()
    accepted = find_condition(status.conditions, "SpecAccepted")
    if not (accepted and accepted.status == "True" and accepted.observed_generation == job.metadata.generation):
        raise PlanningError("its spec has been edited, and the admitted one is only in its OCSAllocation")
    if not status.placement:
        raise PlanningError("its status has no placement")
    if not (fabric := state.fabrics.get(job.spec.fabric)):
        raise PlanningError(f"that needs the port speed, from OCSFabric {job.spec.fabric}")
    return job.spec, job_of(job.spec, status.placement, spec_in_force(fabric).port_gbps)


def admitted_uncertainty(state: State, job: TrainingJob) -> float:
    """The share by which its compute times were taken to be uncertain."""
    if stored := state.allocations.get(job.metadata.uid or ""):
        return stored.uncertainty or 0.0
    return (job.status and job.status.uncertainty) or 0.0


def analyse(state: State, job: TrainingJob) -> Analysis | None:
    """None for a job that holds nothing. Raises PlanningError if it does, and its iteration cannot be worked out."""
    status = job.status or JobStatus()
    fabric = state.fabrics.get(job.spec.fabric)
    best_times: tuple[BestTime, ...] = ()
    if stored := state.allocations.get(job.metadata.uid or ""):
        allocation = allocation_of(stored)
        best_times = allocation.best_times
        guaranteed = allocation.guaranteed
        granted = allocation.granted
        if status.guaranteed == guaranteed:
            granted = status.granted or guaranteed  # Loans that are not up yet do not count.
    elif status.guaranteed and status.placement:
        guaranteed = status.guaranteed
        granted = status.granted or status.guaranteed
    else:
        return None
    spec, planned = as_admitted(state, job)
    uncertainty = admitted_uncertainty(state, job)
    workload = Workload(planned)
    rates = planner_rates(granted)
    timetable = Timetable(workload, schedule_on(workload, circuits_of(granted), rates))
    blocks = {block.name: block for block in spec_in_force(fabric).blocks} if fabric else {}
    try:
        problem = problem_of(spec, planned, blocks, rate_control=True)
        _ = problem.limits
    except PlanningError:
        # The fabric is out of sight, or no longer has room for the job.
        return Analysis(spec, timetable, guaranteed, granted, uncertainty, None)
    problem = replace(
        problem, rate_control=guaranteed.rates is not None, uncertainty=uncertainty, best_times=best_times
    )
    return Analysis(spec, timetable, guaranteed, granted, uncertainty, problem)


def _describe(part: Part) -> str:
    words = []
    if hops := [f"s{stage}>s{to_stage}" for kind, stage, to_stage in part if kind == FWD]:
        words.append("pipeline " + ",".join(hops))
    for wanted in (*COLLECTIVE_KINDS.values(), SYNC):
        if stages := [stage for kind, stage, _ in part if kind == wanted]:
            is_run = 1 < len(stages) == stages[-1] - stages[0] + 1
            words.append(f"{KINDS[wanted]} s" + (f"{stages[0]}-{stages[-1]}" if is_run else ",".join(map(str, stages))))
    if any(kind == EMBED for kind, _, _ in part):
        words.append("embeddings")
    return " + ".join(words)
