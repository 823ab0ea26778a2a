"""Whether a job has finished, as its workload tells."""

from dataclasses import dataclass

from delta_operator.api.base import find_condition
from delta_operator.api.job import JobStatus, TrainingJob
from delta_operator.api.pods import SeenWorkload
from delta_operator.decide.held import Held
from delta_operator.decide.refusal import Refusal
from delta_operator.decide.snapshot import Workload


@dataclass(frozen=True)
class Life:
    workload: SeenWorkload | None = None
    ended: Refusal | None = None
    """Why the job has finished."""
    is_on_record: bool = False
    """Whether its stored status says that it has. Until then it keeps what it holds, or a restart could readmit it."""
    starts_over: bool = False
    """Whether it had finished, and now queues again."""


def life_of(job: TrainingJob, held: Held | None, found: Workload | None) -> Life:
    """`found` is None while the workload is unknown, and then nothing changes."""
    ref, status = (held.spec.admitted_spec if held else job.spec).workload_ref, job.status or JobStatus()
    seen = status.workload if status.workload and status.workload.ref == ref else None
    if ref and held and held.spec.workload_uid:
        seen = SeenWorkload(ref=ref, uid=held.spec.workload_uid)
    found = None if found and found.problem else found
    if status.phase == "Finished":
        if not held and (not seen or (found and found.uid not in (None, seen.uid))):
            return Life(starts_over=True)
        why = find_condition(status.conditions, "Ready")
        return Life(seen, Refusal(why.reason, why.message) if why else Refusal("Finished", ""), is_on_record=True)
    if not ref or not found:
        return Life(seen)
    if seen and found.uid != seen.uid:
        return Life(seen, Refusal("WorkloadDeleted", f"{ref.kind} {ref.name} was deleted."))
    seen = SeenWorkload(ref=ref, uid=found.uid) if found.uid else None
    if not found.ending:
        return Life(seen)
    words = {"Completed": "has completed", "Failed": "has failed", "Deleted": "was deleted"}[found.ending]
    return Life(seen, Refusal(f"Workload{found.ending}", f"{ref.kind} {ref.name} {words}."))
