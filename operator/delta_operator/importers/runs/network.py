"""The network on which a run is taken to have been, and on which its profile is tried."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from pydantic import ValidationError

from delta_ocs import Job, PlanningError
from delta_ocs.solve.what_if import WhatIf
from delta_ocs.workload.iteration import Workload
from delta_ocs.workload.job import Link
from delta_operator.api.base import find_condition
from delta_operator.api.fabric import OCSFabric
from delta_operator.api.job import TrainingJob
from delta_operator.api.job_spec import MAX_REPLICAS, JobSpec, Placement, Replica
from delta_operator.api.units import seconds
from delta_operator.decide.planning.candidates import demand_ladder
from delta_operator.decide.planning.work import Runner
from delta_operator.decide.settle import settle
from delta_operator.decide.state.translate import job_of

_SEARCH_LIMIT = "10s"


@dataclass(frozen=True)
class Network:
    """Where a job lies, and what joins its blocks."""

    words: str
    """What follows "on" in a sentence."""
    placement: Placement
    port_gbps: int
    circuits: Mapping[Link, int] | None = None
    """None for a network that never blocks."""
    has_rates: bool = False

    def job(self, spec: JobSpec) -> Job:
        return job_of(spec, self.placement, self.port_gbps)

    def step_seconds(self, spec: JobSpec) -> float:
        """Raises PlanningError if the job cannot run here."""
        job = self.job(spec)
        # No link can use more circuits than the job has NICs.
        circuits = dict.fromkeys(job.links, spec.gpus) if self.circuits is None else self.circuits
        for a, b in job.links:
            if not circuits.get((a, b)):
                raise PlanningError(f"blocks {a} and {b} talk, and have no circuit")
        return WhatIf(Workload(job), self.has_rates).seconds(circuits)


def narrowest_replicas(spec: JobSpec) -> int:
    """How many a job has if each just holds its pods and its groups whole. One with no placement is taken to be so."""
    return spec.gpus // spec.parallelism.pipeline // demand_ladder(spec)[0].width


def non_blocking(spec: JobSpec, port_gbps: int) -> Network:
    """With no placement, each stage of each of the narrowest replicas gets its own block."""
    words = f"a non-blocking network of {port_gbps} Gb/s for each GPU"
    if spec.placement:
        return Network(words, spec.placement, port_gbps)
    stages = range(spec.parallelism.pipeline)
    count = narrowest_replicas(spec)
    if count > MAX_REPLICAS:
        raise PlanningError(f"it has {count:,} replicas, too many to try without a placement")
    replicas = (Replica(blocks=tuple(f"r{replica}s{stage}" for stage in stages)) for replica in range(count))
    return Network(words, Placement(replicas=tuple(replicas)), port_gbps)


def held_by(job: TrainingJob, port_gbps: int) -> Network | None:
    """The circuits in a job's status, unless its spec has since been edited so that it cannot run on them."""
    status = job.status
    topology = status and (status.granted or status.guaranteed)
    if not (status and status.placement and topology) or job.spec.placement not in (None, status.placement):
        return None
    circuits = {(link.a, link.b): link.circuits for link in topology.links}
    words = f"the {sum(circuits.values())} circuits of {port_gbps} Gb/s in the job's status"
    network = Network(words, status.placement, port_gbps, circuits, topology.rates is not None)
    try:
        placed = job.spec.model_copy(update={"placement": status.placement})
        TrainingJob.model_validate(job.model_copy(update={"spec": placed}).to_json())
        return network if circuits.keys() >= set(network.job(job.spec).links) else None
    except (ValidationError, PlanningError):
        return None


def planned_on(fabric: OCSFabric, job: TrainingJob, run: Runner) -> Network:
    """What the job would get with the fabric to itself. Raises PlanningError, with the reason, if that is nothing."""
    limit = min(job.spec.solver.time_limit, _SEARCH_LIMIT, key=seconds)
    solver = job.spec.solver.model_copy(update={"time_limit": limit})
    alone = job.model_copy(update={"spec": job.spec.model_copy(update={"solver": solver}), "status": None})
    settled = settle([fabric.model_copy(update={"status": None}), alone], run)
    admitted = next(each for each in settled if isinstance(each, TrainingJob))
    network = held_by(admitted, fabric.spec.port_gbps)
    if network is None:
        condition = admitted.status and find_condition(admitted.status.conditions, "Admitted")
        raise PlanningError(condition.message if condition else "it is not admitted")
    count = sum((network.circuits or {}).values())
    return replace(network, words=f"the {count} circuits that it would get with fabric {fabric.key} to itself")
