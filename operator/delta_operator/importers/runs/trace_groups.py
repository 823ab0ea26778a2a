"""What a collective in a trace is for, told from its ranks and the job's parallelism."""

from collections.abc import Sequence
from functools import cache
from typing import Literal, NamedTuple

from delta_ocs.workload.collectives import CollectiveKind, Group
from delta_operator.api.job import TrainingJob
from delta_operator.decide.state.translate import ranks_of
from delta_operator.importers.runs.network import narrowest_replicas

Operation = CollectiveKind | Literal["Send", "Receive", "Other"]
Role = Literal["Tensor", "Context", "Shard", "Expert", "Sync", "Pipeline", "Unknown"]
"""Sync is a group of replicas that hold the same weights, and Pipeline is any group with ranks of several stages."""

_OPERATIONS: dict[str, Operation] = {
    "allreduce": "AllReduce",
    "allgather": "AllGather",
    "reducescatter": "ReduceScatter",
    "alltoall": "AllToAll",
    "send": "Send",
    "recv": "Receive",
}


class Purpose(NamedTuple):
    operation: Operation
    role: Role
    is_local: bool = False
    """Whether the model counts its time as part of the compute, since it has no transfer for it."""


def operation_named(name: str) -> Operation:
    """PyTorch has many spellings of each, such as all_gather, _allgather_base and allgather_into_tensor_coalesced."""
    letters = name.replace("_", "").lower()
    for word, operation in _OPERATIONS.items():
        if word in letters:
            return operation
    return "Other"


class Groups:
    """A job's process groups."""

    def __init__(self, job: TrainingJob) -> None:
        self._spec = job.spec
        self._ranks = ranks_of(job.spec)
        self._placement = job.spec.placement or (job.status and job.status.placement)
        self.ranks_per_stage = job.spec.gpus // job.spec.parallelism.pipeline
        self.purpose = cache(self._purpose)

    def stage_of(self, rank: int) -> int:
        return self._ranks.slot(rank, replicas=1)[1]

    def _purpose(self, operation: Operation, members: Sequence[int]) -> Purpose:
        """With no members, the trace does not name the group."""
        if not members or min(members) < 0 or max(members) >= self._spec.gpus:
            return Purpose(operation, self._only_role_for(operation))
        if len({self.stage_of(rank) for rank in members}) > 1:
            return Purpose(operation, "Pipeline")
        role = self._role_of(operation, members)
        return Purpose(operation, role, role == "Tensor" or self._is_local(role, members))

    def _only_role_for(self, operation: Operation) -> Role:
        """Where the job has just one kind of group that would do this."""
        split = self._spec.parallelism
        if operation in ("Send", "Receive"):
            return "Pipeline" if split.context == 1 and split.pipeline > 1 else "Unknown"
        if operation == "AllToAll":
            return "Expert" if split.context == 1 and split.expert > 1 else "Unknown"
        return "Sync" if split.tensor == split.context == split.shard == 1 else "Unknown"

    def _role_of(self, operation: Operation, members: Sequence[int]) -> Role:
        """One set of ranks can be several groups, such as the experts' and the replicas'. The operation then tells."""
        split = self._spec.split
        places = sorted(self._ranks.slot(rank, self.ranks_per_stage)[0] for rank in members)
        if len(places) == 1:
            return "Tensor"
        group = Group(len(places), places[1] - places[0])
        is_ring = operation in ("AllGather", "ReduceScatter")
        if operation == "AllToAll" and group == split.expert_group:
            return "Expert"
        if group in (Group(split.tensor, 1), Group(split.expert_tensor or 1, 1)):
            return "Tensor"
        # Torchtitan shards the weights over the context group too.
        shards = (split.shard_group, split.expert_shard_group, Group(split.shard * split.context, split.tensor))
        if is_ring and split.shard > 1 and group in shards:
            return "Shard"
        may_sync = is_ring or operation == "AllReduce"
        if may_sync and group.stretch == self.ranks_per_stage:
            return "Sync"
        if group == split.context_group:
            return "Context"
        if group == split.expert_group:
            return "Expert"
        # With several instances of a distributed optimizer, each syncs a run of the replicas.
        return "Sync" if may_sync and group.stride == split.tensor else "Unknown"

    def _is_local(self, role: Role, members: Sequence[int]) -> bool:
        """A sync is local inside one replica, and any other group inside one block.

        The prediction has the same replicas, so it sends what is taken out here, and nothing else."""
        replicas = self._placement.replicas if self._placement else ()
        count = len(replicas) or narrowest_replicas(self._spec)
        slots = {self._ranks.slot(rank, count) for rank in members}
        if role == "Sync" or not replicas:
            return len(slots) == 1
        return len({replicas[replica].blocks[stage] for replica, stage in slots}) == 1
