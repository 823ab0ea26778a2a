"""The conditions that follow from what a job holds: for each, whether it is true and why.

`job_status` adds those that follow from its spec, its workload and its pods. `controller.events` says which changes of
a condition are worth an Event.
"""

from typing import NamedTuple

from delta_ocs.workload.memory import Memory
from delta_ocs.workload.training import GPUS
from delta_operator.api.base import find_condition
from delta_operator.api.job import JobStatus
from delta_operator.api.job_spec import JobSpec
from delta_operator.api.units import duration_text
from delta_operator.decide.state.allocation import Allocation
from delta_operator.decide.state.books import Books
from delta_operator.decide.state.nodes import NodeRoom
from delta_operator.decide.state.queue import WAITING_FOR_KUEUE, Queued
from delta_operator.decide.state.refusal import Refusal
from delta_operator.decide.state.translate import groups_of, groups_of_unknown_traffic


class Finding(NamedTuple):
    """A condition without its type and times."""

    holds: bool
    reason: str
    message: str


Findings = dict[str, Finding]
"""By the condition's type."""


def denial(refusal: Refusal) -> Finding:
    """A condition that is false for this reason."""
    return Finding(False, refusal.reason, refusal.message)


def findings_of_waiting(why: Refusal) -> Findings:
    """For a job that holds nothing."""
    empty = Finding(False, "NotAdmitted", "It holds no circuits.")
    ready = denial(why) if why.reason == WAITING_FOR_KUEUE else empty
    return {"Admitted": denial(why), "Ready": ready, "Degraded": empty}


def findings_of_admitted(queued: Queued, books: Books, room: NodeRoom | None) -> Findings:
    """For a job that holds GPUs and ports."""
    allocation = books.ledger.allocations[queued.uid]
    before = queued.job.status or JobStatus()
    search = allocation.spec.search
    holdings = f"It holds {sum(allocation.held_gpus.values())} GPUs and {allocation.guaranteed.ports} ports."
    ready = _ready(allocation, before, books)
    findings = {
        "Admitted": Finding(True, "Admitted", f"{holdings} {search.summary}"),
        "Ready": ready,
        "Degraded": _lack_of_nodes(queued, books, room) or _degraded(allocation, books, is_ready=ready.holds),
    }
    if search.unbuildable_seconds:
        best = duration_text(search.unbuildable_seconds)
        missed = f"The switches cannot build its best topology, which would take {best}"
        findings["WiringLimited"] = Finding(
            True, "BestNotBuildable", f"{missed} an iteration. It has the best that fits."
        )
    if doubt := _doubt_about_traffic(allocation):
        findings["TrafficUnknown"] = doubt
    return findings


def _doubt_about_traffic(allocation: Allocation) -> Finding | None:
    """A profile and its parallelism that do not tell the same story leave traffic out of the plan."""
    spec = allocation.spec.admitted_spec
    if not spec.profile:
        return None
    width = spec.gpus // spec.parallelism.pipeline // len(allocation.placement.replicas)
    for name, group in groups_of_unknown_traffic(spec).items():
        if group.slices(width).members > 1:
            lack = f"Its {name.lower()} groups span replicas, and its profile lists no collectives for them."
            return Finding(True, "NoCollectives", f"{lack} Its circuits and times leave that traffic out.")
    listed = spec.profile.listed_groups
    for name, group in groups_of(spec).items():
        if name in listed and group.ranks == 1:
            message = f"Its profile's {name} collectives are left out, since parallelism.{name.lower()} is 1."
            return Finding(True, "NoGroup", message)
    return None


def lack_of_memory(spec: JobSpec, memory: Memory) -> Finding | None:
    """For a job with a model. It only warns, since the estimate knows nothing of offloading or of finer recomputing."""
    assert spec.model
    gibibytes = GPUS[spec.model.gpu].memory_gibibytes
    if memory.total_bytes <= gibibytes * 2**30:
        return None
    message = (
        f"Each GPU of stage {memory.stage} needs about {memory.total_bytes / 2**30:,.0f} GiB, and one {spec.model.gpu} "
        f"has {gibibytes}: {memory.state_bytes / 2**30:,.0f} for weights, gradients and the optimizer, and "
        f"{memory.activation_bytes / 2**30:,.0f} for activations."
    )
    return Finding(True, "ModelExceedsMemory", message)


def _ready(allocation: Allocation, before: JobStatus, books: Books) -> Finding:
    """Once true, it stays so until an edit changes the job's circuits."""
    was_ready = before.phase == "Ready" and before.revision == allocation.spec.revision
    if was_ready or (books.are_up(allocation.circuits) and not allocation.cut_links):
        return Finding(True, "CircuitsUp", "Its guaranteed circuits have come up.")
    if any(map(books.ledger.is_blocked, allocation.circuits)):
        return Finding(False, "Configuring", "It waits for recalled loans to drain from its ports.")
    return Finding(False, "Configuring", "It waits for the switches to report its circuits up.")


def _lack_of_nodes(queued: Queued, books: Books, room: NodeRoom | None) -> Finding | None:
    allocation = books.ledger.allocations[queued.uid]
    short = room.short_blocks(allocation) if room else []
    if not room or not short:
        return None
    start = f"Block {short[0]} can no longer hold its pods"
    fault = room.fault_in(short[0], allocation.key, allocation.spec.admitted_spec)
    said = queued.job.status and find_condition(queued.job.status.conditions, "Degraded")
    if not fault and said and said.message.startswith(start):
        # A node that has been deleted since is still the cause.
        return Finding(True, said.reason, said.message)
    cause = fault or "its nodes have too few free GPUs"
    return Finding(True, "NodesUnavailable", f"{start}: {cause}. {_outlook(queued, books)}.")


def _outlook(queued: Queued, books: Books) -> str:
    """What comes next for a job that lacks nodes."""
    if books.ledger.allocations[queued.uid].spec.admitted_spec.placement:
        return "It has a placement of its own, and waits for that block"
    if queued.assigned_blocks:
        return "Kueue has assigned its blocks, so it waits for that block, or for Kueue to evict it"
    outlook = "It is placed again once its pods have ended and other GPUs are free"
    pods = books.running.get(queued.uid, ())
    if pods and not any(pod.spec.node_name for pod in pods):
        return f"{outlook}. Delete those that wait for a node, such as {min(pod.metadata.name for pod in pods)}"
    return outlook


def _degraded(allocation: Allocation, books: Books, *, is_ready: bool) -> Finding:
    reports = books.reports
    if allocation.spec.missing:
        return Finding(True, "PortsFailed", _shortfall(allocation))
    if trouble := reports.trouble(allocation.circuits):
        return Finding(True, *trouble)
    if is_ready and any(circuit.switch in reports.reporting for circuit in set(allocation.circuits) - reports.up):
        return Finding(True, "Rewiring", "A guaranteed circuit is not up yet on the ports that it has now.")
    return Finding(False, "Healthy", "No guaranteed circuit is down.")


def _shortfall(allocation: Allocation) -> str:
    lost = f"{allocation.missing.total()} of its guaranteed circuits lost a port, and no other is to be had."
    if allocation.cut_links:
        a, b = allocation.cut_links[0]
        return f"{lost} Blocks {a} and {b} have no circuit, so the job cannot run."
    seconds = allocation.guaranteed.iteration_seconds
    return f"{lost} An iteration now takes {duration_text(seconds)}." if seconds else lost
