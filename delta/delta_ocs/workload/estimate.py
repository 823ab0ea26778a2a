"""Stage times and transfer sizes, estimated from a model's shape."""

from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Literal, NamedTuple

from delta_ocs.workload.job import Stage
from delta_ocs.workload.shape import Layer, Shape


class Gpu(NamedTuple):
    """Data-sheet figures. The peak is for dense BF16."""

    peak_tflops: int
    memory_bytes_per_second: float


GPUS = {
    "A100": Gpu(312, 2.0e12),
    "H100": Gpu(989, 3.35e12),
    "H200": Gpu(989, 4.8e12),
    "B200": Gpu(2250, 8e12),
    "GB200": Gpu(2500, 8e12),
}

# Round figures, whose error benchmarks/estimates.py measures.
_SHARE_OF_PEAK = 0.5
_FP8_SPEEDUP = 1.5
_FINE_EXPERTS_SPEED = 0.5
"""For tokens that go to more than two experts: small matrices, and much all-to-all traffic."""

_ACTIVATION_BYTES = 2
_LOSS_BYTES_PER_LOGIT = 16
"""Two rounds of reading and writing FP32 logits, in each pass."""
_OPTIMIZER_BYTES_PER_PARAMETER = 30
"""Adam reads the gradient, reads and writes two moments and the FP32 weight, and writes the BF16 weight."""


@dataclass(frozen=True, kw_only=True)
class Split:
    """Megatron's parallel sizes."""

    tensor: int = 1
    pipeline: int = 1
    context: int = 1
    expert: int = 1
    expert_tensor: int | None = None


@dataclass(frozen=True, kw_only=True)
class Training:
    """A model, and how it is trained."""

    shape: Shape
    sequence_length: int
    micro_batch_size: int = 1
    gpu: str = "H100"
    precision: Literal["BF16", "FP8"] = "BF16"
    tflops: float | None = None
    """What a GPU achieves during a pass. The default follows from the GPU and the precision."""
    layers_per_stage: tuple[int, ...] | None = None
    sequence_parallel: bool = True
    distributed_optimizer: bool = True
    gradient_precision: Literal["FP32", "BF16"] = "FP32"
    recompute: bool = False

    @property
    def gradient_bytes(self) -> int:
        """For one parameter."""
        return 4 if self.gradient_precision == "FP32" else 2

    @property
    def achieved_tflops(self) -> float:
        fine_experts = self.shape.experts and self.shape.experts_per_token > 2
        speed = (_FP8_SPEEDUP if self.precision == "FP8" else 1) * (_FINE_EXPERTS_SPEED if fine_experts else 1)
        return self.tflops or GPUS[self.gpu].peak_tflops * _SHARE_OF_PEAK * speed


@dataclass(frozen=True)
class Estimate:
    """A job's profile, whatever its placement."""

    layers_per_stage: tuple[int, ...]
    activation_bytes: float
    """What each GPU sends to a neighbouring stage for one micro-batch."""
    whole_stages: tuple[Stage, ...]
    """With the gradient of all the stage's parameters, not of one GPU's."""
    tied_embedding_bytes: float | None
    """One GPU's shard of the embedding's gradient, if the first and last stage both hold it."""

    def stages(self, gpus_per_stage: int) -> tuple[Stage, ...]:
        """The stages of a replica. Its GPUs each hold a shard of a stage or, having reduced their copies inside the
        block, answer for one, so a gradient leaves the block once."""
        return tuple(replace(each, gradient_bytes=each.gradient_bytes / gpus_per_stage) for each in self.whole_stages)


def estimate(training: Training, split: Split, gpus: int) -> Estimate:
    shape, last = training.shape, split.pipeline - 1
    layers = [shape.layer(index, training.sequence_length) for index in range(shape.layers)]
    counts = training.layers_per_stage or _deal_layers(training, split, layers)
    stages = tuple(
        _stage(training, split, gpus, layers[start:end], first=index == 0, last=index == last)
        for index, (start, end) in enumerate(pairwise(accumulate(counts, initial=0)))
    )
    tokens = training.sequence_length * training.micro_batch_size / split.context
    shards = split.tensor if training.sequence_parallel else 1
    tied = shape.embedding_parameters / split.tensor * training.gradient_bytes if shape.tied_embeddings else None
    return Estimate(counts, _ACTIVATION_BYTES * tokens * shape.hidden_size / shards, stages, tied)


def _deal_layers(training: Training, split: Split, layers: list[Layer]) -> tuple[int, ...]:
    """Evenly if they divide, as in Megatron. Otherwise one to each stage, and then each to the quickest stage."""
    stages = range(split.pipeline)
    if len(layers) % len(stages) == 0:
        return (len(layers) // len(stages),) * len(stages)
    layer_seconds = sum(_passes(training, split, layers, first=False, last=False)) / len(layers)
    end_seconds = [sum(_passes(training, split, [], first=each == 0, last=each == stages[-1])) for each in stages]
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
    moved_bytes = first * 2 * _ACTIVATION_BYTES * shape.hidden_size * split.tensor
    moved_bytes += last * _LOSS_BYTES_PER_LOGIT * shape.vocabulary_size
    in_memory = tokens_per_gpu * moved_bytes / GPUS[training.gpu].memory_bytes_per_second
    return in_layers + in_output + in_memory, (2 + training.recompute) * in_layers + 2 * in_output + in_memory


def _stage(training: Training, split: Split, gpus: int, layers: list[Layer], *, first: bool, last: bool) -> Stage:
    shape = training.shape
    # Tied embeddings on two stages are two copies.
    tables = (first or last) if shape.tied_embeddings else first + last
    dense = sum(layer.dense_parameters for layer in layers) + tables * shape.embedding_parameters
    experts = sum(layer.expert_parameters for layer in layers)
    gradient_bytes: float = training.gradient_bytes
    if training.distributed_optimizer:
        # A reduce-scatter of gradients and an all-gather of BF16 weights each move half of what an all-reduce does.
        gradient_bytes = (gradient_bytes + 2) / 2
        updated = (dense + experts) / (gpus / split.pipeline)
    else:
        updated = dense / split.tensor + experts / ((split.expert_tensor or split.tensor) * split.expert)
    optimizer_seconds = updated * _OPTIMIZER_BYTES_PER_PARAMETER / GPUS[training.gpu].memory_bytes_per_second
    forward, backward = _passes(training, split, layers, first=first, last=last)
    return Stage(forward, backward, (dense + experts) * gradient_bytes, optimizer_seconds)
