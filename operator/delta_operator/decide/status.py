"""The statuses that follow from the allocations."""

from collections import Counter
from datetime import datetime
from functools import lru_cache, partial

from delta_ocs.fabric.ports import count_links
from delta_operator.api.base import find_condition, next_condition
from delta_operator.api.fabric import BlockUse, FabricStatus, OCSFabric, Use
from delta_operator.api.job import Draining, JobStatus
from delta_operator.api.model import ModelSpec
from delta_operator.decide.bundles import unpack
from delta_operator.decide.configs import Reports
from delta_operator.decide.held import Held, links_of
from delta_operator.decide.ledger import Ledger
from delta_operator.decide.queue import Queued
from delta_operator.decide.refusal import Refusal
from delta_operator.decide.wiring import Wiring

_UNBUILDABLE = (
    "The switches cannot build its best topology, which would take {:.6g} s an iteration. It has the best that fits."
)


def job_status(queued: Queued, ledger: Ledger, refusal: Refusal | None, reports: Reports, now: datetime) -> JobStatus:
    job, held = queued.job, ledger.held.get(queued.uid)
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
            parameters=_parameters(job.spec.model),
            conditions=(
                condition("Admitted", False, refusal.reason, refusal.message),
                condition("Ready", False, "NotAdmitted", "It holds no circuits."),
                condition("Degraded", False, "NotAdmitted", "It holds no circuits."),
                accepted,
            ),
        )

    was_ready = find_condition(before.conditions, "Ready")
    stays_ready = was_ready is not None and was_ready.status == "True" and before.revision == held.spec.revision
    blocked = any(map(ledger.is_blocked, held.circuits))
    is_up = not blocked and reports.up.issuperset(held.circuits)
    ready, search = stays_ready or (is_up and not held.cut_links), held.spec.search
    trouble = _shortfall(held) or reports.trouble(held.circuits)
    if (
        ready
        and not is_up
        and not trouble
        and any(each.switch in reports.reporting for each in set(held.circuits) - reports.up)
    ):
        trouble = "Rewiring", "A guaranteed circuit is not up yet on the ports that it has now."
    # Hosts must not count on a loan that is not up. One that was up stays so while its switch is only unknown.
    has_loans = before.granted == held.granted or (
        reports.up.issuperset(held.loans) and not any(map(ledger.is_blocked, held.loans))
    )
    waits_for = "recalled loans to drain from its ports" if blocked else "the switches to report its circuits up"
    holds = f"It holds {held.spec.admitted_spec.gpus} GPUs and {held.guaranteed.ports} ports. {search.summary}"
    return JobStatus(
        phase="Ready" if ready else "Configuring",
        queued_at=queued.queued_at,
        queued_gpus=job.spec.gpus,
        revision=held.spec.revision,
        placement=held.placement,
        parameters=_parameters(held.spec.admitted_spec.model),
        ideal_seconds=search.ideal_seconds,
        lower_bound_seconds=search.lower_bound_seconds,
        entitled_ports=search.entitled_ports,
        guaranteed=held.guaranteed,
        granted=held.granted if has_loans else held.guaranteed,
        draining=tuple(
            Draining(until=drain.until, links=links_of(count_links(unpack(drain.circuits))))
            for drain in held.spec.draining
        )
        or None,
        conditions=(
            condition("Admitted", True, "Admitted", holds),
            condition("Ready", True, "CircuitsUp", "Its guaranteed circuits have come up.")
            if ready
            else condition("Ready", False, "Configuring", f"It waits for {waits_for}."),
            condition("Degraded", trouble is not None, *(trouble or ("Healthy", "No guaranteed circuit is down."))),
            accepted,
            *(
                condition("WiringLimited", True, "BestNotBuildable", _UNBUILDABLE.format(seconds))
                for seconds in filter(None, [search.unbuildable_seconds])
            ),
        ),
    )


def _shortfall(held: Held) -> tuple[str, str] | None:
    if not held.spec.missing:
        return None
    lost = f"{held.missing.total()} of its guaranteed circuits lost a port, and no other is to be had."
    if held.cut_links:
        return "PortsFailed", "{} Blocks {} and {} have no circuit, so the job cannot run.".format(
            lost, *held.cut_links[0]
        )
    seconds = held.guaranteed.iteration_seconds
    return "PortsFailed", f"{lost} An iteration now takes {seconds:.6g} s." if seconds else lost


@lru_cache(maxsize=4096)
def _parameters(model: ModelSpec | None) -> int | None:
    return model.shape.parameters if model else None


def fabric_status(fabric: OCSFabric, wiring: Wiring | None, refusal: Refusal | None, now: datetime) -> FabricStatus:
    reason, message = (refusal.reason, refusal.message) if refusal else ("Accepted", "The present spec is in force.")
    before = fabric.status.conditions if fabric.status else ()
    generation = fabric.metadata.generation
    conditions = (next_condition(before, "SpecAccepted", not refusal, reason, message, generation=generation, now=now),)
    if wiring is None:
        return FabricStatus(conditions=conditions)
    layout, ledger = wiring.layout, wiring.ledger
    block_at, lent = layout.cabling.block_at, ledger.borrowed.keys() | ledger.draining.keys()
    cabled, guaranteed = Counter(block_at.values()), Counter(map(block_at.get, ledger.guaranteed))
    borrowed = Counter(map(block_at.get, lent - ledger.guaranteed.keys()))
    broken = Counter(map(block_at.get, wiring.broken - lent - ledger.guaranteed.keys()))
    blocks = tuple(
        BlockUse(
            name=name,
            gpus_in_use=ledger.gpus[name],
            guaranteed_ports=guaranteed[name],
            borrowed_ports=borrowed[name],
            free_ports=cabled[name] - guaranteed[name] - borrowed[name] - broken[name],
        )
        for name in layout.blocks
    )
    total = Use(**{field: sum(getattr(block, field) for block in blocks) for field in Use.model_fields})
    return FabricStatus(accepted_spec=layout.spec, total=total, blocks=blocks, conditions=conditions)
