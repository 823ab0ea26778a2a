"""The statuses that follow from the allocations."""

from collections import Counter
from datetime import datetime
from functools import partial

from delta_operator.api.base import find_condition, next_condition
from delta_operator.api.fabric import BlockUse, FabricStatus, OCSFabric, Use
from delta_operator.api.job import JobSpec, JobStatus
from delta_operator.decide.admission import Queued
from delta_operator.decide.configs import Reports
from delta_operator.decide.held import Held
from delta_operator.decide.layout import Layout
from delta_operator.decide.ledger import Ledger
from delta_operator.decide.refusal import Refusal


def job_status(
    queued: Queued, held: Held | None, refusal: Refusal | None, reports: Reports, now: datetime
) -> JobStatus:
    job = queued.job
    before = job.status or JobStatus()
    condition = partial(next_condition, before.conditions, generation=job.metadata.generation, now=now)
    if refusal:
        accepted = condition("SpecAccepted", False, refusal.reason, refusal.message)
    else:
        accepted = condition("SpecAccepted", True, "Accepted", "The present spec is the admitted one.")
    if held is None:
        assert refusal
        return JobStatus(
            phase="Failed" if refusal.final else "Pending",
            queued_at=queued.queued_at,
            queued_gpus=job.spec.gpus,
            revision=before.revision,
            parameters=_parameters(job.spec),
            conditions=(
                condition("Admitted", False, refusal.reason, refusal.message),
                condition("Ready", False, "NotAdmitted", "It holds no circuits."),
                condition("Degraded", False, "NotAdmitted", "It holds no circuits."),
                accepted,
            ),
        )

    was_ready = find_condition(before.conditions, "Ready")
    stays_ready = was_ready is not None and was_ready.status == "True" and before.revision == held.spec.revision
    ready = stays_ready or reports.up.issuperset(held.circuits)
    trouble, search = reports.trouble(held.circuits), held.spec.search
    holds = f"It holds {held.spec.admitted_spec.gpus} GPUs and {held.guaranteed.ports} ports. {search.summary}"
    return JobStatus(
        phase="Ready" if ready else "Configuring",
        queued_at=queued.queued_at,
        queued_gpus=job.spec.gpus,
        revision=held.spec.revision,
        placement=held.placement,
        parameters=_parameters(held.spec.admitted_spec),
        ideal_seconds=search.ideal_seconds,
        lower_bound_seconds=search.lower_bound_seconds,
        entitled_ports=search.entitled_ports,
        guaranteed=held.guaranteed,
        granted=held.guaranteed,
        conditions=(
            condition("Admitted", True, "Admitted", holds),
            condition("Ready", True, "CircuitsUp", "Its guaranteed circuits have come up.")
            if ready
            else condition("Ready", False, "Configuring", "It waits for the switches to report its circuits up."),
            condition("Degraded", trouble is not None, *(trouble or ("Healthy", "No guaranteed circuit is down."))),
            accepted,
        ),
    )


def _parameters(spec: JobSpec) -> int | None:
    return spec.model.shape.parameters if spec.model else None


def fabric_status(
    fabric: OCSFabric, layout: Layout | None, refusal: Refusal | None, ledger: Ledger, now: datetime
) -> FabricStatus:
    reason, message = (refusal.reason, refusal.message) if refusal else ("Accepted", "The present spec is in force.")
    before = fabric.status.conditions if fabric.status else ()
    generation = fabric.metadata.generation
    conditions = (next_condition(before, "SpecAccepted", not refusal, reason, message, generation=generation, now=now),)
    if layout is None:
        return FabricStatus(conditions=conditions)
    block_at = layout.cabling.block_at
    cabled, guaranteed = Counter(block_at.values()), Counter(block_at.get(port) for port in ledger.ports)
    blocks = tuple(
        BlockUse(
            name=name,
            gpus_in_use=ledger.gpus[name],
            guaranteed_ports=guaranteed[name],
            borrowed_ports=0,
            free_ports=cabled[name] - guaranteed[name],
        )
        for name in layout.blocks
    )
    total = Use(**{field: sum(getattr(block, field) for block in blocks) for field in Use.model_fields})
    return FabricStatus(accepted_spec=layout.spec, total=total, blocks=blocks, conditions=conditions)
