"""What a fabric's jobs would get from each algorithm, with all, half and a quarter of its ports.

Each arm is the operator's own decision on the empty fabric. All arms have the same jobs, on the same GPUs and in the
same order. Guarantees are granted before anything is lent, so one decision gives the figures with and without lending.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from delta_ocs import PlanningError
from delta_ocs.solve.algorithms import Algorithm
from delta_ocs.solve.baselines import CLAIMS
from delta_operator.api.allocation import OCSAllocation
from delta_operator.api.base import ShortNamed
from delta_operator.api.fabric import FabricSpec, OCSFabric
from delta_operator.api.job import JobStatus, Topology, TrainingJob
from delta_operator.api.units import fraction
from delta_operator.decide.phases.prediction import prediction_on
from delta_operator.decide.planning.work import Runner
from delta_operator.decide.settle import settle
from delta_operator.decide.state.allocation import Allocation, allocation_of
from delta_operator.decide.state.layout import layout_of
from delta_operator.decide.state.refusal import Refusal
from delta_operator.report.analysis import as_admitted
from delta_operator.report.compare_ports import with_fewer_ports, working_ports
from delta_operator.report.progress import Progress
from delta_operator.report.state import State
from delta_operator.report.status import circuits_of, spec_in_force
from delta_operator.report.text import why_unserved

SHARES = {1: "all", 2: "half", 4: "quarter"}
"""By the number that the ports are divided by."""


class Method(NamedTuple):
    """How every job of an arm is planned."""

    algorithm: Algorithm
    exact_times: bool = False
    """Whether the jobs' uncertainty is set aside, to show what it costs."""

    @property
    def name(self) -> str:
        return f"{self.algorithm}, exact times" if self.exact_times else self.algorithm


AUTO = Method("Auto")
BASELINES = tuple(Method(name) for name in CLAIMS)


class Figures(NamedTuple):
    """One job on one topology."""

    seconds: float
    ports: int


class Outcome(NamedTuple):
    """A job that runs in an arm."""

    gpus: int
    ideal_seconds: float
    guaranteed: Figures
    with_lending: Figures
    is_wiring_limited: bool

    def figures(self, *, lending: bool) -> Figures:
        return self.with_lending if lending else self.guaranteed

    def slowdown(self, *, lending: bool) -> float:
        """Its time over a non-blocking network's, less one."""
        return self.figures(lending=lending).seconds / self.ideal_seconds - 1


@dataclass(frozen=True)
class Arm:
    """All the jobs under one method, with one share of the ports."""

    divisor: int
    fabric_ports: int
    method: Method
    outcomes: dict[str, Outcome]
    refusals: dict[str, str]
    """Why each of the other jobs does not run. While there are any, the totals are not those of the whole load."""

    def slowdown(self, *, lending: bool) -> float | None:
        """The mean over the jobs that run, weighted by their GPUs."""
        gpus = sum(each.gpus for each in self.outcomes.values())
        if not gpus:
            return None
        return sum(each.gpus * each.slowdown(lending=lending) for each in self.outcomes.values()) / gpus

    def ports(self, *, lending: bool) -> int:
        return sum(each.figures(lending=lending).ports for each in self.outcomes.values())


@dataclass(frozen=True)
class Comparison:
    """One fabric's arms. It has none if no job is compared."""

    fabric: OCSFabric
    jobs: list[TrainingJob]
    """As the Auto arms get them: placed, and with their uncertainty spelt out."""
    left_out: dict[str, str]
    """Why each of the fabric's other unfinished jobs is in no arm."""
    arms: list[Arm]
    time_limit: str | None = None
    """What stood in for the jobs' own."""

    def ideal_seconds(self, key: str) -> float | None:
        """A job's iteration on a non-blocking network, if it runs in any arm."""
        return next((arm.outcomes[key].ideal_seconds for arm in self.arms if key in arm.outcomes), None)


def comparison_of(state: State, fabric: OCSFabric, time_limit: str | None, progress: Progress) -> Comparison:
    """Plans afresh the jobs that hold GPUs in `state`. A time limit replaces their own."""
    jobs, left_out = _placed_jobs(state, fabric, time_limit)
    if not jobs:
        return Comparison(fabric, [], left_out, [])
    whole = _in_service(spec_in_force(fabric))
    try:
        layout_of(whole)
    except Refusal as refusal:
        reason = f"OCSFabric {fabric.key} is not accepted: {refusal.message}"
        return Comparison(fabric, [], left_out | {job.key: reason for job in jobs}, [])
    methods = [AUTO, *BASELINES]
    if any(map(is_uncertain, jobs)):
        methods.insert(1, Method("Auto", exact_times=True))
    arms: list[Arm] = []
    for divisor in SHARES:
        spec = with_fewer_ports(whole, divisor)
        smaller = OCSFabric(api_version=fabric.api_version, metadata=ShortNamed(name=fabric.key), spec=spec)
        for method in methods:
            count = f"{len(arms) + 1} of {len(SHARES) * len(methods)}"
            run = progress.runner(f"Comparing {fabric.key}, {count}")
            arms.append(_arm(smaller, divisor, jobs, method, run))
    return Comparison(fabric, jobs, left_out, arms, time_limit)


def is_uncertain(job: TrainingJob) -> bool:
    """Whether Auto plans it for a range of compute times."""
    return fraction(job.spec.uncertainty_in_force) > 0


def _placed_jobs(state: State, fabric: OCSFabric, time_limit: str | None) -> tuple[list[TrainingJob], dict[str, str]]:
    """New jobs, oldest first, that ask for just the GPUs which the present ones hold. Also why others are left out."""
    placed = []
    left_out = {}
    for job in state.jobs:
        status = job.status or JobStatus()
        if job.spec.fabric != fabric.key or status.phase == "Finished":
            continue
        if not (status.guaranteed and status.placement):
            left_out[job.key] = why_unserved(job) or "Its status has no placement."
            continue
        try:
            spec, _ = as_admitted(state, job)
        except PlanningError as error:
            left_out[job.key] = f"It cannot be planned again: {error}."
            continue
        solver = spec.solver.model_copy(
            update={"algorithm": "Auto", "time_limit": time_limit or spec.solver.time_limit}
        )
        spec = spec.model_copy(update={"solver": solver, "placement": status.placement})
        spec = spec.model_copy(update={"uncertainty": spec.uncertainty_in_force})
        metadata = ShortNamed(name=job.metadata.name, namespace=job.metadata.namespace or "default")
        queued_at = status.queued_at.timestamp() if status.queued_at else 0.0
        placed.append((queued_at, job.model_copy(update={"metadata": metadata, "spec": spec, "status": None})))
    placed.sort(key=lambda pair: pair[0])
    return [job for _, job in placed], left_out


def _in_service(spec: FabricSpec) -> FabricSpec:
    """With lending, and without the cordons and caps that would keep out jobs which have their GPUs already."""
    changes = {
        "blocks": tuple(block.model_copy(update={"cordoned": False}) for block in spec.blocks),
        "switches": tuple(each.model_copy(update={"cordoned": False, "cordoned_ports": ()}) for each in spec.switches),
        "tenants": tuple(tenant.model_copy(update={"max_gpus": None}) for tenant in spec.tenants),
        "lending": spec.lending.model_copy(update={"enabled": True}),
    }
    return spec.model_copy(update=changes)


def _arm(fabric: OCSFabric, divisor: int, jobs: Sequence[TrainingJob], method: Method, run: Runner) -> Arm:
    at_rest = settle([fabric, *_planned_by(method, jobs)], run)
    stored = {each.spec.job.uid: each.spec for each in at_rest if isinstance(each, OCSAllocation)}
    needs_rates = fabric.spec.rate_control and method in BASELINES
    outcomes = {}
    refusals = {}
    for job in at_rest:
        if not isinstance(job, TrainingJob):
            continue
        if spec := stored.get(job.metadata.uid or ""):
            outcomes[job.key] = _outcome(allocation_of(spec), run, needs_rates=needs_rates)
        else:
            refusals[job.key] = why_unserved(job) or "It has no circuits."
    return Arm(divisor, working_ports(fabric.spec), method, outcomes, refusals)


def _planned_by(method: Method, jobs: Sequence[TrainingJob]) -> Iterator[TrainingJob]:
    for job in jobs:
        solver = job.spec.solver.model_copy(update={"algorithm": method.algorithm})
        uncertainty = "0%" if method.exact_times else job.spec.uncertainty
        yield job.model_copy(
            update={"spec": job.spec.model_copy(update={"solver": solver, "uncertainty": uncertainty})}
        )


def _outcome(allocation: Allocation, run: Runner, *, needs_rates: bool) -> Outcome:
    """The operator plans no rates for a baseline. Here it gets them as Auto does, or Auto would win by those alone."""

    def figures(topology: Topology, *, with_rates: bool) -> Figures:
        seconds = topology.iteration_seconds
        assert seconds is not None  # Every job is timed once its fabric is at rest.
        if with_rates and topology.links:
            paced = prediction_on(run, allocation.job, circuits_of(topology), allocation.uncertainty, rate_control=True)
            seconds = min(seconds, paced.iteration_seconds)
        return Figures(seconds, topology.ports)

    guaranteed = figures(allocation.guaranteed, with_rates=needs_rates)
    with_lending = guaranteed
    if allocation.loans:
        # An uncertain job shares fairly while it borrows, and no job keeps a loan that gains nothing.
        borrowing = figures(allocation.granted, with_rates=needs_rates and not allocation.uncertainty)
        with_lending = min(guaranteed, borrowing)
    search = allocation.spec.search
    is_wiring_limited = search.unbuildable_seconds is not None
    return Outcome(
        allocation.spec.admitted_spec.gpus, search.ideal_seconds, guaranteed, with_lending, is_wiring_limited
    )
