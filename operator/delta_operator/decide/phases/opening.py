"""Reading a snapshot, and rebuilding any OCSAllocation that somebody has deleted."""

from collections import Counter

from delta_ocs.fabric.ports import Circuit, count_links
from delta_operator.api.allocation import MODEL_VERSION, AllocationSpec, Holding, JobReference
from delta_operator.api.base import find_condition
from delta_operator.api.fabric import FabricSpec
from delta_operator.api.job import JobStatus, TrainingJob
from delta_operator.api.pods import HOLDER_ANNOTATION, Pod
from delta_operator.api.units import fraction
from delta_operator.decide.state.allocation import Allocation, allocation_of
from delta_operator.decide.state.books import Books
from delta_operator.decide.state.bundles import pack
from delta_operator.decide.state.layout import drain_period
from delta_operator.decide.state.ledger import Ledger
from delta_operator.decide.state.lifecycle import lifecycle_of
from delta_operator.decide.state.queue import Queued, queue_of
from delta_operator.decide.state.records import blank_search
from delta_operator.decide.state.snapshot import Snapshot
from delta_operator.decide.state.switches import SwitchReports, entries_of


def open_books(snapshot: Snapshot) -> Books:
    """Who holds what, who waits, and whose pods run."""
    queue = queue_of(snapshot)
    ledger = Ledger(snapshot.allocations, snapshot.now + drain_period(snapshot.accepted_spec))
    lifecycles = {}
    for queued in queue:
        if queued.uid not in ledger.allocations:
            _restore(queued, snapshot, ledger)
        lifecycles[queued.uid] = lifecycle_of(queued, ledger.allocations.get(queued.uid), snapshot)
    running = _running_pods(snapshot, ledger)
    reports = SwitchReports(snapshot.configs)
    return Books(snapshot=snapshot, ledger=ledger, queue=queue, lifecycles=lifecycles, running=running, reports=reports)


def _running_pods(snapshot: Snapshot, ledger: Ledger) -> dict[str, list[Pod]]:
    """A deleted pod on a lost node does not count: no kubelet will ever report that it has ended."""
    lost_nodes = {node.key for node in snapshot.nodes if not node.is_ready}
    running: dict[str, list[Pod]] = {}
    for uid, allocation in ledger.allocations.items():
        for pod in snapshot.pods.get(allocation.key, ()):
            is_lost = pod.metadata.deletion_timestamp and pod.spec.node_name in lost_nodes
            if pod.mark(HOLDER_ANNOTATION) == uid and not pod.has_ended and not is_lost:
                running.setdefault(uid, []).append(pod)
    return running


def _restore(queued: Queued, snapshot: Snapshot, ledger: Ledger) -> None:
    """Rebuild a job's allocation from its status and the OCSConfigs, if those say that it had one.

    Planned afresh, a running job could lose its circuits, and its GPUs to an older job that waits.
    """
    job = queued.job
    status = job.status
    if not (status and status.guaranteed and status.placement) or status.phase in ("Finished", "Pending"):
        return
    guaranteed: list[Circuit] = []
    borrowed: list[Circuit] = []
    for config in snapshot.configs:
        for circuit, entry in entries_of(config).items():
            if entry.job == job.key:
                (borrowed if entry.borrowed else guaranteed).append(circuit)
    published = Counter({(link.a, link.b): link.circuits for link in status.guaranteed.links})
    if not _has_admitted_spec(job, status) or not count_links(guaranteed) >= published:
        return

    fabric = snapshot.accepted_spec or (snapshot.fabric.spec if snapshot.fabric else None)
    allocation = allocation_of(
        AllocationSpec(
            fabric=job.spec.fabric,
            job=JobReference(namespace=queued.namespace, name=job.metadata.name, uid=queued.uid),
            revision=status.revision or 1,
            admitted_spec=job.spec,
            placement=None if job.spec.placement else status.placement,
            workload_uid=status.workload.uid if status.workload else None,
            port_gbps=fabric.port_gbps if fabric else 0,
            uncertainty=fraction(job.spec.uncertainty_in_force) or None,
            model_version=MODEL_VERSION,
            search=blank_search("DeletedAllocation", status.entitled_ports or 0),
            # With no time, its figures are worked out anew.
            guaranteed=Holding(circuits=pack(guaranteed)),
        )
    )
    if _is_still_free(allocation, fabric, ledger):
        loans = [circuit for circuit in borrowed if not ledger.is_blocked(circuit)]
        ledger.put(allocation.with_drains(dict.fromkeys(loans, ledger.new_drains_end_at)))


def _has_admitted_spec(job: TrainingJob, status: JobStatus) -> bool:
    accepted = find_condition(status.conditions, "SpecAccepted")
    return bool(accepted and accepted.status == "True" and accepted.observed_generation == job.metadata.generation)


def _is_still_free(allocation: Allocation, fabric: FabricSpec | None, ledger: Ledger) -> bool:
    if not ledger.guaranteed.keys().isdisjoint(allocation.ports.guaranteed):
        return False
    if fabric is None:
        return True
    room = Counter({block.name: block.gpus - ledger.gpus[block.name] for block in fabric.blocks})
    return Counter(allocation.gpus_by_block) <= room
