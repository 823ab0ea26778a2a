"""A job's status, as it follows from its allocation."""

from datetime import datetime
from functools import lru_cache
from typing import Any

from delta_ocs import PlanningError
from delta_ocs.fabric.ports import count_links
from delta_ocs.workload.memory import Memory
from delta_operator.api.base import next_condition
from delta_operator.api.job import Draining, JobStatus, Phase, Rounded, TrainingJob
from delta_operator.api.job_spec import JobSpec
from delta_operator.api.model import ModelSpec
from delta_operator.decide.publish.conditions import (
    Finding,
    denial,
    findings_of_admitted,
    findings_of_waiting,
    lack_of_memory,
)
from delta_operator.decide.state.allocation import Allocation
from delta_operator.decide.state.books import Books
from delta_operator.decide.state.bundles import unpack
from delta_operator.decide.state.memory import remembered
from delta_operator.decide.state.nodes import NodeRoom
from delta_operator.decide.state.queue import Queued, is_parked
from delta_operator.decide.state.records import links_of
from delta_operator.decide.state.refusal import Refusal
from delta_operator.decide.state.translate import bearing_on_estimate, memory_of

_MAX_INT64 = 2**63 - 1
_PODS_RELEASED = "PodsReleased"
_ACCEPTED = Finding(True, "Accepted", "The present spec is the admitted one.")


def job_status(queued: Queued, books: Books, room: NodeRoom | None, refusal: Refusal | None) -> JobStatus:
    """`refusal` says why the job's present spec is not in force, if it is not."""
    job = queued.job
    now = books.snapshot.now
    allocation = books.ledger.allocations.get(queued.uid)
    lifecycle = books.lifecycles[queued.uid]
    before = job.status or JobStatus()
    if lifecycle.starts_over:
        refusal = Refusal("Requeued", "It has a new workload, and queues again.")

    phase: Phase
    if allocation:
        findings = findings_of_admitted(queued, books, room)
        phase = "Ready" if findings["Ready"].holds else "Configuring"
    else:
        why = lifecycle.stopped or refusal
        assert why
        findings = findings_of_waiting(why)
        phase = "Failed" if why.final else "Pending"
    if lifecycle.stopped:
        phase = "Finished" if lifecycle.ended else "Pending"
        findings["Ready"] = denial(lifecycle.stopped)
    spec = allocation.spec.admitted_spec if allocation else job.spec
    memory = _memory(spec) if spec.model else None
    if memory and (tight := lack_of_memory(spec, memory)):
        findings["MemoryTight"] = tight
    findings["SpecAccepted"] = denial(refusal) if refusal else _ACCEPTED

    conditions = tuple(
        next_condition(before.conditions, type_, *finding, generation=job.metadata.generation, now=now)
        for type_, finding in findings.items()
    )
    status = JobStatus(
        phase=phase,
        queued_at=now.replace(microsecond=0) if lifecycle.starts_over else queued.queued_at,
        queued_gpus=job.spec.gpus,
        queued_for=queued.request,
        workload=lifecycle.workload,
        revision=allocation.spec.revision if allocation else before.revision,
        parameters=_parameters(spec.model),
        gpu_memory_bytes=min(round(memory.total_bytes), _MAX_INT64) if memory else None,
        conditions=conditions,
        **(_holdings(allocation, before, books) if allocation else {}),
    )
    if is_parked(before) and is_parked(status):
        return status.model_copy(update={"queued_at": before.queued_at})
    return status


def with_pods_waiting(status: JobStatus, job: TrainingJob, why: Finding | None, now: datetime) -> JobStatus:
    """With the condition that says what the job's gated pods wait for, or without it if none does."""
    conditions = tuple(each for each in status.conditions if each.type != _PODS_RELEASED)
    if why:
        before = job.status.conditions if job.status else ()
        conditions += (next_condition(before, _PODS_RELEASED, *why, generation=job.metadata.generation, now=now),)
    return status if conditions == status.conditions else status.model_copy(update={"conditions": conditions})


def _holdings(allocation: Allocation, before: JobStatus, books: Books) -> dict[str, Any]:
    spec = allocation.spec
    draining = [
        Draining(until=each.until, links=links_of(count_links(unpack(each.circuits)))) for each in spec.draining
    ]
    granted = allocation.granted if books.has_loans_up(allocation, before) else allocation.guaranteed
    return {
        "placement": allocation.placement,
        "model_version": spec.model_version,
        "ideal_seconds": spec.search.ideal_seconds or None,
        "lower_bound_seconds": spec.search.lower_bound_seconds,
        "entitled_ports": spec.search.entitled_ports,
        "uncertainty": allocation.spec.uncertainty,
        "guaranteed": allocation.guaranteed,
        "granted": granted,
        "rounded": Rounded.of(granted, spec.search.ideal_seconds),
        "draining": tuple(draining) or None,
    }


@lru_cache(maxsize=4096)
def _parameters(model: ModelSpec | None) -> int | None:
    return model.shape.parameters if model else None


@remembered(mebibytes=8, size_of=lambda _: 2048, key=bearing_on_estimate)
def _memory(spec: JobSpec) -> Memory | None:
    """None for a job whose schedule cannot run, which its other conditions say."""
    try:
        return memory_of(spec)
    except PlanningError:
        return None
