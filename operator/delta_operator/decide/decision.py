"""The whole decision for one fabric."""

from delta_operator.decide.admission import admit, queue_of
from delta_operator.decide.configs import Reports, config_writes
from delta_operator.decide.layout import Layout, check_against, layout_of
from delta_operator.decide.ledger import Ledger
from delta_operator.decide.refusal import Refusal
from delta_operator.decide.snapshot import Decision, Snapshot, Write
from delta_operator.decide.status import fabric_status, job_status
from delta_operator.decide.work import Runner


def decide(snapshot: Snapshot, run: Runner) -> Decision:
    """The writes that bring a fabric's objects closer to rest: allocations first, then what follows from them."""
    fabric, now = snapshot.fabric, snapshot.now
    queue = queue_of(snapshot.jobs, now)
    ledger = Ledger(snapshot.allocations)
    for uid in sorted(ledger.held.keys() - {queued.uid for queued in queue} - snapshot.unreadable_jobs):
        ledger.release(uid)

    layout, fabric_refusal = _layout_in_force(snapshot, ledger)
    if layout:
        refusals = admit(queue, layout, ledger, run)
    else:
        reason, state = ("FabricNotAccepted", "is not accepted") if fabric else ("FabricMissing", "does not exist")
        refusals = {
            queued.uid: Refusal(reason, f"It waits for OCSFabric {snapshot.name}, which {state}.")
            for queued in queue
            if not (held := ledger.held.get(queued.uid)) or held.spec.admitted_spec != queued.job.spec
        }

    writes = [*ledger.writes, *config_writes(snapshot, layout.connections if layout else {}, ledger.held.values())]
    reports = Reports(snapshot.configs)
    for queued in queue:
        status = job_status(queued, ledger.held.get(queued.uid), refusals.get(queued.uid), reports, now)
        if status != queued.job.status:
            writes.append(Write("status", queued.job.model_copy(update={"status": status})))
    if fabric and (use := fabric_status(fabric, layout, fabric_refusal, ledger, now)) != fabric.status:
        # A spec is on record as accepted before any port of it is granted, and after the releases that allowed it.
        newly_accepted = use.accepted_spec != (fabric.status and fabric.status.accepted_spec)
        releases = sum(write.verb == "delete" for write in ledger.writes)
        write = Write("status", fabric.model_copy(update={"status": use}), essential=newly_accepted)
        writes.insert(releases if newly_accepted else len(writes), write)
    return Decision(tuple(writes))


def _layout_in_force(snapshot: Snapshot, ledger: Ledger) -> tuple[Layout | None, Refusal | None]:
    """The present spec's layout, or else that of the spec last accepted and the reason."""
    if not (fabric := snapshot.fabric):
        return None, None
    accepted = fabric.status.accepted_spec if fabric.status else None
    try:
        layout = layout_of(fabric.spec)
        if fabric.spec != accepted:
            check_against(layout, ledger.held.values())
    except Refusal as refusal:
        return layout_of(accepted) if accepted and accepted != fabric.spec else None, refusal
    return layout, None
