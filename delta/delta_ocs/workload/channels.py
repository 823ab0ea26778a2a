"""Who sends to whom across blocks."""

from dataclasses import dataclass

import numpy as np

from delta_ocs.compiled import Flags, Floats, Ints
from delta_ocs.workload.job import Job

FWD, BWD, SYNC, EMBED = range(4)
KINDS = ("fwd", "bwd", "sync", "embed")


@dataclass(frozen=True)
class Channels:
    """A job's channels, one per array entry. A channel carries one transfer at a time from a stage in one block to a
    stage in another: a pipeline hop's activations or gradients, or the single transfer of a ring hop or of
    tied embeddings."""

    kind: Ints
    replica: Ints
    stage: Ints
    to_replica: Ints
    to_stage: Ints
    link: Ints
    """An index into the job's links."""
    reverse: Flags
    """Whether it runs from the link's second block to its first."""
    transfer_bytes: Floats
    """Per GPU and transfer."""
    transfers: Ints
    """How many it carries in an iteration."""
    ring_inside: Flags
    """Per stage, not per channel: whether some hop of its ring stays inside a block."""

    @property
    def in_pipeline(self) -> Flags:
        return self.kind <= BWD

    @property
    def lane(self) -> Ints:
        """One direction of a link."""
        return 2 * self.link + self.reverse

    def name(self, channel: int, micro_batch: int) -> str:
        """A transfer's name, such as fwd/r0/s1/m3, sync/r0/s1/r7 or embed/r0/s0/s5."""
        kind = self.kind[channel]
        last = (
            f"m{micro_batch}"
            if kind <= BWD
            else f"r{self.to_replica[channel]}"
            if kind == SYNC
            else f"s{self.to_stage[channel]}"
        )
        return f"{KINDS[kind]}/r{self.replica[channel]}/s{self.stage[channel]}/{last}"


def channels_of(job: Job) -> Channels:
    number = {name: index for index, name in enumerate(job.gpus_by_block)}
    block = np.array([[number[name] for name in blocks] for blocks in job.placement])
    replicas, stages = block.shape
    replica, stage = np.indices(block.shape).reshape(2, -1)
    ring_steps = (1, -1)[: replicas - 1]
    moves = [(FWD, 0, 1), (BWD, 0, -1), *((SYNC, step, 0) for step in ring_steps)]
    moves += [(EMBED, 0, along) for along in (stages - 1, 1 - stages) if job.tied_stages]
    hops = np.concatenate(
        [
            [np.full_like(stage, kind), replica, stage, (replica + ring) % replicas, stage + along]
            for kind, ring, along in moves
        ],
        axis=1,
    )
    if job.chunks > 1:
        hops[4, hops[0] <= BWD] %= stages
    hops = hops[:, (hops[4] >= 0) & (hops[4] < stages)]
    source, target = block[hops[1], hops[2]], block[hops[3], hops[4]]
    crosses = source != target
    ring_inside = np.isin(np.arange(stages), hops[2, (hops[0] == SYNC) & ~crosses])
    kind, replica, stage, to_replica, to_stage = hops[:, crosses]
    source, target = source[crosses], target[crosses]
    # Blocks are numbered in sorted order, so this sorts the pairs as the job's links are sorted.
    _, link = np.unique(np.minimum(source, target) * len(number) + np.maximum(source, target), return_inverse=True)
    hop_bytes = np.array([job.ring_bytes(index) for index in range(stages)]) / max(len(ring_steps), 1)
    transfer_bytes = np.select(
        [kind == SYNC, kind == EMBED], [hop_bytes[stage], job.tied_embedding_bytes or 0], job.activation_bytes
    )
    wraps = to_stage - stage != 1 - 2 * kind
    transfers = np.where(kind <= BWD, job.micro_batches * (job.chunks - wraps), 1)
    return Channels(
        kind, replica, stage, to_replica, to_stage, link, source > target, transfer_bytes, transfers, ring_inside
    )
