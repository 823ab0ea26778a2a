"""A training job, as far as the network is concerned."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Literal, NamedTuple, get_args

from delta_ocs.workload.collectives import Collective, Slices
from delta_ocs.workload.errors import PlanningError
from delta_ocs.workload.schedules import PipelineSchedule, is_megatrons, stage_of_chunk
from delta_ocs.workload.stage import Buffers, Stage

Link = tuple[str, str]
"""Two blocks, in sorted order."""

Ring = Literal["OneWay", "BothWays"]
"""Whether a ring sends all its bytes to the next replica, as NCCL and Gloo do, or half to each neighbour."""

MAX_STAGE_PASSES = 2**20
"""Stages × chunks × micro-batches of one replica. Each collective that spans replicas counts as a stage more."""
MAX_PLACED_STAGES = 2**17
"""Stages × replicas."""
MAX_COLLECTIVE_HOPS = 2**19
"""Pairs of a sending and a receiving replica, in all collectives of all stages."""


def link_between(a: str, b: str) -> Link:
    """The one name of a pair of blocks, whichever is given first."""
    return (a, b) if a < b else (b, a)


class RingBytes(NamedTuple):
    """What each GPU sends in a stage's sync, and in its gather."""

    sync: float
    gather: float


class RingHop(NamedTuple):
    """What each replica of a stage sends to one of its neighbours, which holds the same weights."""

    slices: Slices
    """The replicas that hold one copy of the weights."""
    ahead: int
    sent: RingBytes


@dataclass(frozen=True, kw_only=True)
class Job:
    """Replicas of a pipeline, placed in blocks."""

    stages: tuple[Stage, ...]
    micro_batches: int
    activation_bytes: float
    """What each GPU sends to another stage for one micro-batch."""
    gpus_per_stage: int
    """The GPUs of one stage of one replica."""
    placement: tuple[tuple[str, ...], ...]
    """For each replica in ring order, the block of each stage."""
    port_bytes_per_second: float
    """The speed of a circuit each way, and of a NIC."""
    chunks: int = 1
    """The pieces of the model on each stage, which share its times equally. A schedule that fixes them sets this."""
    micro_batch_group: int | None = None
    """The micro-batches that interleaved 1F1B takes through a chunk at a time. The default is one per stage."""
    overlap_sync: bool = False
    """Whether syncs start early: in plain 1F1B the first stage's with its last backward pass, and otherwise each
    chunk's after its own last backward pass."""
    tied_embedding_bytes: float | None = None
    """What each GPU of the stages with the first and last chunk exchanges after the syncs, if embeddings are tied."""
    ring: Ring = "OneWay"
    overlap_gather: bool = False
    """Whether the weights are gathered at the start of the iteration, beside each stage's first forward pass."""
    schedule: PipelineSchedule = None
    """A name, or a line for each stage in PyTorch's CSV form. The default is 1F1B, interleaved if there are chunks."""

    def __post_init__(self) -> None:
        self._check_figures()
        if not isinstance(self.schedule, str | tuple | None):
            raise PlanningError(f"the schedule is a name or a tuple of rows, not a {type(self.schedule).__name__}")
        object.__setattr__(self, "chunks", len(self.stage_of_chunk) // len(self.stages))
        self._check_micro_batch_groups()
        self._check_groups()
        self._check_limits()

    @cached_property
    def stage_of_chunk(self) -> tuple[int, ...]:
        return stage_of_chunk(self.schedule, len(self.stages), self.chunks, self.micro_batches)

    @property
    def is_plain_1f1b(self) -> bool:
        return is_megatrons(self.schedule) and self.chunks == 1

    @property
    def group_size(self) -> int:
        return self.micro_batch_group or len(self.stages)

    @property
    def gathers(self) -> bool:
        """Whether the optimizer is distributed, so that a sync is a reduce-scatter and the weights are gathered."""
        return self.stages[0].parameter_bytes is not None

    @property
    def gathers_after_step(self) -> bool:
        return self.gathers and not self.overlap_gather

    @property
    def ring_steps(self) -> tuple[int, ...]:
        """How far round a ring a member's hops go. A ring of n members has the first n − 1 of them."""
        return (1, -1) if self.ring == "BothWays" else (1,)

    @property
    def sync_pieces(self) -> int:
        """The transfers that make up a hop of a stage's sync."""
        return self.chunks if self.overlap_sync else 1

    @property
    def tied_stages(self) -> list[int]:
        """The two stages that hold copies of one embedding, or none."""
        ends = [self.stage_of_chunk[0], self.stage_of_chunk[-1]]
        return ends if self.tied_embedding_bytes is not None and ends[0] != ends[1] else []

    @cached_property
    def gang_size(self) -> int:
        """The neighbouring replicas that groups tie together. They meet in every layer, so they run in lock-step."""
        groups = set().union(*(stage.groups for stage in self.stages))
        return math.lcm(*(group.slices(self.gpus_per_stage).stretch for group in groups))

    @property
    def has_wide_groups(self) -> bool:
        return self.gang_size > 1

    @property
    def pipelines_share_nics(self) -> bool:
        """Whether a stage can send, or receive, two of a pipeline's transfers at once."""
        return not self.is_plain_1f1b or self.has_wide_groups

    @cached_property
    def gpus_by_block(self) -> dict[str, int]:
        stages = Counter(block for blocks in self.placement for block in blocks)
        return {block: count * self.gpus_per_stage for block, count in sorted(stages.items())}

    @cached_property
    def links(self) -> tuple[Link, ...]:
        """The pairs of blocks that talk. Each needs a circuit, even if it carries no bytes, or the job hangs."""
        talking = {*pairwise(self.stage_of_chunk), *pairwise(self.tied_stages)}
        pairs = {(blocks[one], blocks[other]) for blocks in set(self.placement) for one, other in talking}
        for stage, blocks in enumerate(zip(*self.placement)):
            for targets in self._targets(stage):
                pairs.update(zip(blocks, (blocks[target] for target in targets)))
        return tuple(sorted({link_between(a, b) for a, b in pairs if a != b}))

    def scaled(self, compute_scale: float) -> "Job":
        """The job if all its stages take so many times as long to compute."""
        return replace(self, stages=tuple(stage.scaled(compute_scale) for stage in self.stages))

    def wide_collectives(self, stage: int) -> dict[int, Collective]:
        """Those of a stage's collectives that span replicas, by their numbers."""
        numbered = enumerate(self.stages[stage].collectives)
        return {number: each for number, each in numbered if each.group.slices(self.gpus_per_stage).members > 1}

    def ring_hops(self, stage: int) -> list[RingHop]:
        """A replica's hops in the stage's sync, and in its gather."""
        hops = []
        for buffers in self.stages[stage].buffers:
            slices = buffers.split_over.slices(self.gpus_per_stage)
            steps = self.ring_steps[: len(self.placement) // slices.members - 1]
            sync, gather = self.ring_bytes(buffers)
            hops += [RingHop(slices, step, RingBytes(sync / len(steps), gather / len(steps))) for step in steps]
        return hops

    def ring_bytes(self, buffers: Buffers) -> RingBytes:
        """What each GPU sends to its ring neighbours together.

        An all-reduce goes round the ring twice, and the reduce-scatter of a job that gathers goes round once.
        """
        holders = len(self.placement) // buffers.split_over.slices(self.gpus_per_stage).members
        share = buffers.flat_ring.share if buffers.flat_ring else (holders - 1) / holders
        rounds = 1 if self.gathers else 2
        return RingBytes(rounds * buffers.gradient_bytes * share, (buffers.parameter_bytes or 0.0) * share)

    def _targets(self, stage: int) -> Iterator[Iterator[int]]:
        """For each hop that a stage makes between replicas, where it leads from each."""
        replicas = len(self.placement)
        for hop in self.ring_hops(stage):
            yield (hop.slices.twin(replica, hop.ahead, replicas) for replica in range(replicas))
        for slices, ahead in set(self._collective_hops(stage)):
            yield (slices.peer(replica, ahead) for replica in range(replicas))

    def _collective_hops(self, stage: int) -> Iterator[tuple[Slices, int]]:
        for collective in self.wide_collectives(stage).values():
            for ahead in collective.hop_bytes(self.gpus_per_stage, self.ring_steps):
                yield collective.group.slices(self.gpus_per_stage), ahead

    def _check_figures(self) -> None:
        stages = len(self.stages)
        counts = (stages, len(self.placement), self.micro_batches, self.gpus_per_stage)
        if min(counts) < 1 or not self.port_bytes_per_second > 0:
            raise PlanningError("a job needs a stage, a replica, a micro-batch, a GPU and a port speed above zero")
        if self.chunks < 1:
            raise PlanningError("a stage needs a chunk")
        if any(len(blocks) != stages for blocks in self.placement):
            raise PlanningError(f"every replica must name the blocks of {stages} stages")
        if self.ring not in get_args(Ring):
            raise PlanningError(f"the ring is OneWay or BothWays, not {self.ring!r}")
        if len({stage.parameter_bytes is None for stage in self.stages}) > 1:
            raise PlanningError("every stage must have parameters to gather, or none")
        if self.overlap_gather and not self.gathers:
            raise PlanningError("the gather cannot overlap, since the stages have no parameters to gather")
        figures = [self.activation_bytes, self.tied_embedding_bytes or 0]
        for stage in self.stages:
            figures += stage.figures()
        if not all(0 <= figure < math.inf for figure in figures):
            raise PlanningError("times and sizes must be finite and not negative")
        if any(stage.pass_seconds("I") < 0 for stage in self.stages):
            raise PlanningError("the weights' part of a backward pass cannot take longer than the whole")

    def _check_micro_batch_groups(self) -> None:
        stages = len(self.stages)
        group = self.group_size
        is_filled = stages <= group <= self.micro_batches and not 0 < self.micro_batches % group < stages
        if is_megatrons(self.schedule) and self.chunks > 1 and not is_filled:
            raise PlanningError(
                f"interleaving needs every group of micro-batches, the last too, to have {stages} or more"
            )

    def _check_groups(self) -> None:
        replicas = len(self.placement)
        width = self.gpus_per_stage
        for group in set().union(*(stage.groups for stage in self.stages)):
            if min(group) < 1 or not group.is_cut_evenly(width) or replicas % group.slices(width).stretch:
                raise PlanningError(
                    f"groups of {group.ranks} ranks, {group.stride} apart, do not fall evenly into {replicas} replicas "
                    f"with {width} GPUs a stage"
                )

    def _check_limits(self) -> None:
        stages = range(len(self.stages))
        replicas = len(self.placement)
        collectives = sum(len(self.wide_collectives(stage)) for stage in stages)
        if (len(stages) + collectives) * self.chunks * self.micro_batches > MAX_STAGE_PASSES:
            size = f"{len(stages) * self.chunks} stages or chunks"
            size += f" and their {collectives * self.chunks} collectives" * bool(collectives)
            size += f" × {self.micro_batches:,} micro-batches"
            raise PlanningError(f"{size} is past the limit of {MAX_STAGE_PASSES:,}")
        if len(stages) * replicas > MAX_PLACED_STAGES:
            size = f"{len(stages)} stages × {replicas:,} replicas"
            raise PlanningError(f"{size} is past the limit of {MAX_PLACED_STAGES:,}")
        hops = replicas * sum(1 for stage in stages for _ in self._collective_hops(stage))
        if hops > MAX_COLLECTIVE_HOPS:
            size = f"its collectives make {hops:,} hops between replicas"
            raise PlanningError(f"{size}, which is past the limit of {MAX_COLLECTIVE_HOPS:,}")
