"""The paper's figure of merit: the time that the critical path spends in transfers between blocks."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from delta_ocs import Job
from delta_ocs.simulate.schedule import Segment
from delta_ocs.workload.channels import KINDS
from delta_ocs.workload.iteration import Workload

Transfers = Mapping[str, Sequence[Segment]]

_TIE_SECONDS = 1e-7


class Path(NamedTuple):
    end_seconds: float
    transfer_seconds: float

    def through_transfer(self, segments: Sequence[Segment]) -> "Path":
        """A transfer counts from the moment that it is ready, even if its rates start later."""
        end = segments[-1][1] if segments else self.end_seconds
        return Path(end, self.transfer_seconds + end - self.end_seconds)

    def after(self, seconds: float) -> "Path":
        return Path(self.end_seconds + seconds, self.transfer_seconds)


def critical_path(job: Job, transfers: Transfers) -> Path:
    """For a job whose replicas share no block."""
    workload, replicas = Workload(job), len(job.placement)
    pipelines = [_stage_ends(workload, replica, transfers) for replica in range(replicas)]
    endings = []
    for index, stage in enumerate(job.stages):
        released = _critical(*(ends[index] for ends in pipelines))
        hops = (f"sync/r{each}/s{index}/r{(each + step) % replicas}" for each in range(replicas) for step in (1, -1))
        synced = _critical(*(released.through_transfer(transfers.get(hop, ())) for hop in hops))
        endings.append(synced.after(stage.optimizer_seconds))
    return _critical(*endings)


def _critical(*paths: Path) -> Path:
    """The longest. Of several, the one with least transfer time, so that a transfer slowed into its slack is free."""
    latest = max(path.end_seconds for path in paths)
    return Path(latest, min(path.transfer_seconds for path in paths if path.end_seconds >= latest - _TIE_SECONDS))


def _stage_ends(workload: Workload, replica: int, transfers: Transfers) -> list[Path]:
    dag, transfer, stage_end = workload.pipeline(replica)
    names = {
        task: f"{KINDS[kind]}/r{replica}/s{stage}/m{micro_batch}"
        for (kind, stage), tasks in transfer.items()
        for micro_batch, task in enumerate(tasks.tolist())
    }
    ready = [Path(0.0, 0.0)] * len(dag.seconds)
    for task, seconds in enumerate(dag.seconds.tolist()):
        done = ready[task].through_transfer(transfers[names[task]]) if task in names else ready[task].after(seconds)
        for edge in range(dag.first_edge[task], dag.first_edge[task + 1]):
            successor = dag.successor[edge]
            ready[successor] = _critical(ready[successor], done.after(float(dag.delay_seconds[edge])))
    return [ready[task] for task in stage_end]
