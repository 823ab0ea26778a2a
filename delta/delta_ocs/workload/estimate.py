"""Stage times and transfer sizes, estimated from a model's shape."""

from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

from delta_ocs.workload.collectives import Collective, Group, Slices
from delta_ocs.workload.shape import Layer
from delta_ocs.workload.stage import Buffers, FlatRing, Stage
from delta_ocs.workload.traffic import collectives_of
from delta_ocs.workload.training import ACTIVATION_BYTES, GPUS, WEIGHT_BYTES, Split, Training
from delta_ocs.workload.weights import Weights, flat_ring

_LOSS_BYTES_PER_LOGIT = 16
"""Two rounds of reading and writing FP32 logits, in each pass."""
_OPTIMIZER_BYTES_PER_PARAMETER = 30
"""Adam reads the gradient, reads and writes two moments and the FP32 weight, and writes the BF16 weight."""


class WholeStage(NamedTuple):
    """What a stage computes and holds, however many replicas there are."""

    forward_seconds: float
    backward_seconds: float
    weights: tuple[Weights, ...]
    layers: list[Layer]
    collectives: tuple[Collective, ...]

    @property
    def parameters(self) -> int:
        return sum(kind.parameters for kind in self.weights)


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A job's profile, whatever its placement."""

    training: Training
    split: Split
    layers_per_stage: tuple[int, ...]
    activation_bytes: float
    """What each GPU sends to a neighbouring stage for one micro-batch."""
    whole_stages: tuple[WholeStage, ...]
    tied_embedding_bytes: float | None
    """One GPU's shard of the embedding's gradient, if the first and last stage both hold it."""
    stage_gpus: int
    """The GPUs of a stage in all replicas together."""
    domain_gpus: int
    """How many of them share an NVLink domain, at most."""

    @property
    def gathers(self) -> bool:
        """Whether the optimizer is Megatron's distributed one. Sharded weights are updated where they lie."""
        return self.training.distributed_optimizer and self.split.shard == 1

    def updated_parameters(self, whole: WholeStage) -> float:
        """Those for which one GPU of a stage keeps the optimizer's state."""
        if self.gathers:
            return whole.parameters / (self.stage_gpus // self.training.optimizer_instances)
        return sum(kind.held for kind in whole.weights)

    def stages(self, gpus_per_stage: int, port_bytes_per_second: float) -> tuple[Stage, ...]:
        """The stages of a replica, whose GPUs each answer for an equal part of what crosses to the next replica."""
        if self.training.optimizer_instances > 1:
            return tuple(self._two_level(whole, gpus_per_stage, port_bytes_per_second) for whole in self.whole_stages)
        return tuple(self._flat(whole, gpus_per_stage) for whole in self.whole_stages)

    def _flat(self, whole: WholeStage, gpus_per_stage: int) -> Stage:
        """Megatron's default: each shard has one ring over all its data-parallel ranks."""
        by_slices: dict[Slices, list[Weights]] = {}
        for kind in whole.weights:
            if kind.parameters or not by_slices:
                by_slices.setdefault(kind.split_over.slices(gpus_per_stage), []).append(kind)
        own, *experts = (self._buffers(kinds, gpus_per_stage) for kinds in by_slices.values())
        return Stage(
            forward_seconds=whole.forward_seconds,
            backward_seconds=whole.backward_seconds,
            optimizer_seconds=self._step_seconds(self.updated_parameters(whole)),
            collectives=whole.collectives,
            expert_buffers=experts[0] if experts else None,
            **own._asdict(),
        )

    def _buffers(self, kinds: list[Weights], gpus_per_stage: int) -> Buffers:
        """For weights of which the same replicas hold a copy between them."""
        copy_gpus = gpus_per_stage * kinds[0].split_over.slices(gpus_per_stage).members
        part = sum(kind.parameters for kind in kinds) / copy_gpus
        return Buffers(
            gradient_bytes=part * self.training.gradient_bytes,
            parameter_bytes=part * WEIGHT_BYTES if self.gathers else None,
            flat_ring=self._ring(tuple(kinds), self.stage_gpus, copy_gpus),
            split_over=kinds[0].split_over,
        )

    def _two_level(self, whole: WholeStage, gpus_per_stage: int, port_bytes_per_second: float) -> Stage:
        """An instance reduce-scatters, all-reduces the parts with the other instances, steps, and gathers alone."""
        instance_gpus = self.stage_gpus // self.training.optimizer_instances
        updated = self.updated_parameters(whole)
        inner = self._ring(whole.weights, instance_gpus, instance_gpus)
        inner_bytes = updated * (self.training.gradient_bytes + WEIGHT_BYTES) * inner.share * inner.inner_load
        scattered = Weights(parameters=whole.parameters, shards=instance_gpus)
        # The step waits for all stages, as in any job that gathers. The sync of such a job is a reduce-scatter, so the
        # all-reduce is given as one of twice the size.
        return Stage(
            forward_seconds=whole.forward_seconds,
            backward_seconds=whole.backward_seconds,
            gradient_bytes=2 * whole.parameters / gpus_per_stage * self.training.gradient_bytes,
            optimizer_seconds=self._step_seconds(updated) + inner_bytes / port_bytes_per_second,
            parameter_bytes=0.0,
            flat_ring=self._ring((scattered,), self.stage_gpus, gpus_per_stage),
            collectives=whole.collectives,
        )

    def _ring(self, kinds: tuple[Weights, ...], ring_gpus: int, replica_gpus: int) -> FlatRing:
        return flat_ring(kinds, ring_gpus=ring_gpus, replica_gpus=replica_gpus, domain_gpus=self.domain_gpus)

    def _step_seconds(self, parameters: float) -> float:
        return parameters * _OPTIMIZER_BYTES_PER_PARAMETER / GPUS[self.training.gpu].memory_bytes_per_second


def estimate(
    training: Training, split: Split, gpus: int, *, ends: tuple[int, int] | None = None, pairs_passes: bool = False
) -> Estimate:
    """The profile of a model on this many GPUs.

    `ends` are the stages with the first and the last chunk, if the schedule has them elsewhere than on its first and
    last stage. `pairs_passes` says that it hides the experts' traffic behind another pass.
    """
    shape = training.shape
    first, last = ends or (0, split.pipeline - 1)
    layers = [shape.layer(index, training.sequence_length) for index in range(shape.layers)]
    counts = training.layers_per_stage or _deal_layers(training, split, layers, (first, last))
    stages = tuple(
        _whole_stage(training, split, layers[start:end], pairs_passes, first=index == first, last=index == last)
        for index, (start, end) in enumerate(pairwise(accumulate(counts, initial=0)))
    )
    tokens = training.sequence_length * training.micro_batch_size / split.context
    shards = split.tensor if training.sequence_parallel else 1
    embedding_bytes = shape.embedding_parameters / (split.tensor * split.shard) * training.gradient_bytes
    return Estimate(
        training=training,
        split=split,
        layers_per_stage=counts,
        activation_bytes=ACTIVATION_BYTES * tokens * shape.hidden_size / shards,
        whole_stages=stages,
        tied_embedding_bytes=embedding_bytes if shape.tied_embeddings else None,
        stage_gpus=gpus // split.pipeline,
        domain_gpus=_stage_gpus_in_domain(split, GPUS[training.gpu].domain_gpus),
    )


def _stage_gpus_in_domain(split: Split, domain_gpus: int) -> int:
    """A domain is a run of ranks. In the order tp-pp-dp, the stages take turns in it."""
    if split.stage_last:
        return domain_gpus
    turn = split.tensor * split.context
    pipelines = max(domain_gpus // (turn * split.pipeline), 1)
    return min(pipelines * turn, domain_gpus)


def _deal_layers(training: Training, split: Split, layers: list[Layer], ends: tuple[int, int]) -> tuple[int, ...]:
    """Evenly if they divide, as in Megatron. Otherwise one to each stage, and then each to the quickest stage."""
    stages = range(split.pipeline)
    if len(layers) % len(stages) == 0:
        return (len(layers) // len(stages),) * len(stages)
    layer_seconds = sum(_passes(training, split, layers, first=False, last=False)) / len(layers)
    end_seconds = [sum(_passes(training, split, [], first=each == ends[0], last=each == ends[1])) for each in stages]
    counts = [1] * len(stages)
    for _ in range(len(layers) - len(stages)):
        counts[min(stages, key=lambda each: end_seconds[each] + counts[each] * layer_seconds)] += 1
    return tuple(counts)


def _passes(training: Training, split: Split, layers: list[Layer], *, first: bool, last: bool) -> tuple[float, float]:
    """Forward and backward seconds. Routing is taken as balanced, so expert parallelism moves work and adds none."""
    shape = training.shape
    tokens_per_gpu = training.sequence_length * training.micro_batch_size / (split.tensor * split.context)
    seconds_per_flop = tokens_per_gpu / (training.achieved_tflops * 1e12)
    in_layers = sum(layer.forward_flops for layer in layers) * seconds_per_flop
    in_output = last * 2 * shape.embedding_parameters * seconds_per_flop
    # The embedding and the loss wait for memory, not arithmetic. Every tensor rank writes whole embeddings.
    moved_bytes = first * 2 * ACTIVATION_BYTES * shape.hidden_size * split.tensor
    moved_bytes += last * _LOSS_BYTES_PER_LOGIT * shape.vocabulary_size
    in_memory = tokens_per_gpu * moved_bytes / GPUS[training.gpu].memory_bytes_per_second
    return in_layers + in_output + in_memory, (2 + training.recompute) * in_layers + 2 * in_output + in_memory


def _whole_stage(
    training: Training, split: Split, layers: list[Layer], pairs_passes: bool, *, first: bool, last: bool
) -> WholeStage:
    shape = training.shape
    # Tied embeddings on two stages are two copies.
    tables = (first or last) if shape.tied_embeddings else first + last
    in_tables = tables * shape.embedding_parameters + first * shape.position_parameters
    dense = Weights(
        parameters=sum(layer.dense_parameters for layer in layers) + in_tables,
        shards=split.tensor * split.shard,
        split_over=split.shard_group,
    )
    holders = Group(split.expert * split.expert_shard_group.ranks, split.expert_group.stride)
    experts = Weights(
        parameters=sum(layer.expert_parameters for layer in layers), shards=holders.stretch, split_over=holders
    )
    forward, backward = _passes(training, split, layers, first=first, last=last)
    collectives = collectives_of(training, split, layers, dense.parameters, hides_experts=pairs_passes)
    return WholeStage(forward, backward, (dense, experts), layers, collectives)
