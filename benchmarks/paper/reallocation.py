"""The paper's reallocation of ports: a workload and its mirrored twin share blocks, and the operator lends."""

from typing import Any, NamedTuple

from benchmarks.workloads import workload
from delta_ocs import Job, Stage
from delta_ocs.workload.job import Ring
from delta_operator.api.fabric import OCSFabric
from delta_operator.api.job import TrainingJob
from delta_operator.decide.settle import settle


class Lent(NamedTuple):
    """What a job has before lending and after it."""

    guaranteed_nct: float
    granted_nct: float
    borrowed_ports: int


Reallocations = dict[tuple[str, Ring, bool], list[Lent]]
"""By workload, ring and rate control."""


def reallocate(name: str, ring: Ring = "OneWay", *, rate_control: bool) -> list[Lent]:
    """The workload's figures, then its twin's. Each is entitled to the ports that it would have alone."""
    job = workload(name, ring=ring).job
    blocks = [{"name": block, "gpus": 2 * gpus, "ports": 2 * gpus} for block, gpus in job.gpus_by_block.items()]
    spec = {
        "portGbps": round(job.port_bytes_per_second * 8 / 1e9),
        "rateControl": rate_control,
        "blocks": blocks,
        "switches": [{"name": "ocs0", "driver": "Mock"}],
    }
    fabric = OCSFabric.model_validate({"metadata": {"name": "main"}, "spec": spec})
    twins = [
        TrainingJob.model_validate({"metadata": {"name": title}, "spec": _spec(job, step)})
        for title, step in (("model", 1), ("twin", -1))
    ]
    return [_lent(each) for each in settle([fabric, *twins]) if isinstance(each, TrainingJob)]


def _measured(stage: Stage, replicas: int) -> dict[str, Any]:
    """A profile's ring has one member in each replica, so its sizes are scaled to send what the flat ring does."""
    scale = stage.flat_ring.share * replicas / (replicas - 1) if stage.flat_ring and replicas > 1 else 1
    return {
        "forward": f"{stage.forward_seconds:.9f}s",
        "backward": f"{stage.backward_seconds:.9f}s",
        "gradientSize": round(stage.gradient_bytes * scale),
        "optimizer": f"{stage.optimizer_seconds:.9f}s",
    }


def _spec(job: Job, step: int) -> dict[str, Any]:
    stages = [_measured(stage, len(job.placement)) for stage in job.stages]
    return {
        "fabric": "main",
        "gpus": sum(job.gpus_by_block.values()),
        "parallelism": {"tensor": job.gpus_per_stage, "pipeline": len(stages)},
        "microBatches": job.micro_batches,
        "ring": job.ring,
        "profile": {"activationSize": round(job.activation_bytes), "stages": stages},
        "placement": {"replicas": [{"blocks": blocks[::step]} for blocks in job.placement]},
    }


def _lent(job: TrainingJob) -> Lent:
    status = job.status
    assert status and status.guaranteed and status.granted and status.guaranteed.nct and status.granted.nct, status
    return Lent(status.guaranteed.nct, status.granted.nct, status.granted.ports - status.guaranteed.ports)
