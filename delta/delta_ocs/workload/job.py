"""A training job, as far as the network is concerned."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

Link = tuple[str, str]
"""Two blocks, in sorted order."""

MAX_STAGE_PASSES = 2**20
"""Stages × micro-batches of one replica."""
MAX_PLACED_STAGES = 2**17
"""Stages × replicas."""


class PlanningError(ValueError):
    """The job cannot be planned as it is. The message says why."""


def link_between(a: str, b: str) -> Link:
    return (a, b) if a < b else (b, a)


@dataclass(frozen=True)
class Stage:
    """One pipeline stage. The passes are per micro-batch, and the gradient is per GPU."""

    forward_seconds: float
    backward_seconds: float
    gradient_bytes: float
    optimizer_seconds: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Job:
    """Replicas of a 1F1B pipeline, placed in blocks."""

    stages: tuple[Stage, ...]
    micro_batches: int
    activation_bytes: float
    """What each GPU sends to a neighbouring stage for one micro-batch."""
    gpus_per_stage: int
    """The GPUs of one stage of one replica."""
    placement: tuple[tuple[str, ...], ...]
    """For each replica in ring order, the block of each stage."""
    port_bytes_per_second: float
    """The speed of a circuit each way, and of a NIC."""

    def __post_init__(self) -> None:
        stages, replicas = len(self.stages), len(self.placement)
        if min(stages, replicas, self.micro_batches, self.gpus_per_stage) < 1 or not self.port_bytes_per_second > 0:
            raise PlanningError("a job needs a stage, a replica, a micro-batch, a GPU and a port speed above zero")
        if any(len(blocks) != stages for blocks in self.placement):
            raise PlanningError(f"every replica must name the blocks of {stages} stages")
        figures = [self.activation_bytes, *(figure for stage in self.stages for figure in vars(stage).values())]
        if not all(0 <= figure < math.inf for figure in figures):
            raise PlanningError("times and sizes must be finite and not negative")
        if stages * self.micro_batches > MAX_STAGE_PASSES:
            raise PlanningError(
                f"{stages} stages × {self.micro_batches:,} micro-batches is past the limit of {MAX_STAGE_PASSES:,}"
            )
        if stages * replicas > MAX_PLACED_STAGES:
            raise PlanningError(f"{stages} stages × {replicas:,} replicas is past the limit of {MAX_PLACED_STAGES:,}")

    @cached_property
    def gpus_by_block(self) -> dict[str, int]:
        stages = Counter(block for blocks in self.placement for block in blocks)
        return {block: count * self.gpus_per_stage for block, count in sorted(stages.items())}

    @cached_property
    def links(self) -> tuple[Link, ...]:
        """The pairs of blocks that talk. Each needs a circuit, even if it carries no bytes, or the job hangs."""
        pairs = {pair for blocks in set(self.placement) for pair in pairwise(blocks)}
        for blocks, following in pairwise((*self.placement, self.placement[0])):
            pairs.update(zip(blocks, following))
        return tuple(sorted({link_between(a, b) for a, b in pairs if a != b}))

    def ring_bytes(self, stage: int) -> float:
        """What each GPU of a stage sends in the gradient all-reduce, to its ring neighbours together."""
        replicas = len(self.placement)
        return 2 * self.stages[stage].gradient_bytes * (replicas - 1) / replicas
