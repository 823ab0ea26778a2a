"""A TrainingJob's `model`: a shape and a way to train it, from which the profile is estimated."""

from dataclasses import fields, replace
from functools import lru_cache
from typing import Annotated, Any, Literal

from pydantic import Field, StrictBool, StrictInt

from delta_ocs.workload.presets import PRESETS
from delta_ocs.workload.shape import Shape
from delta_ocs.workload.training import Training
from delta_operator.api.base import Model

MAX_STAGES = 256

Preset = Literal[
    "megatron-177b",
    "megatron-462b",
    "mixtral-8x22b",
    "deepseek-671b",
    "llama-3.1-8b",
    "llama-3.1-70b",
    "llama-3.1-405b",
]
GpuType = Literal["A100", "H100", "H200", "B200", "GB200"]

# These bounds keep the parameter count within 64 bits.
_Few = Annotated[StrictInt, Field(ge=1, le=1024)]
_FewOrNone = Annotated[StrictInt, Field(ge=0, le=1024)]
_Width = Annotated[StrictInt, Field(ge=1, le=2**17)]
_WidthOrNone = Annotated[StrictInt, Field(ge=0, le=2**17)]
_FfnWidth = Annotated[StrictInt, Field(ge=1, le=2**20)]


class ModelSpec(Model):
    """A transformer, and how it is trained. A field of the shape that is left out is the preset's."""

    preset: Preset | None = None
    """A known shape. Without one, layers, hiddenSize, attentionHeads and vocabularySize are required."""

    layers: _Few | None = None
    """The number of transformer layers."""
    hidden_size: _Width | None = None
    """The width of the activations between layers."""
    attention_heads: _Few | None = None
    """The number of query heads."""
    vocabulary_size: Annotated[StrictInt, Field(ge=1, le=2**24)] | None = None
    """The number of tokens in the vocabulary."""
    key_value_heads: _Few | None = None
    """The number of key and value heads, for grouped-query attention. The default is attentionHeads."""
    head_size: _Width | None = None
    """The width of a head, without latent attention's rotary part. The default is hiddenSize / attentionHeads."""
    ffn_size: _FfnWidth | None = None
    """The inner width of a dense feed-forward network. The default is 4 x hiddenSize, or about 8/3 x if gated."""
    gated_ffn: StrictBool | None = None
    """Whether feed-forward networks have three matrices, as with SwiGLU, rather than two. The default is false."""
    tied_embeddings: StrictBool | None = None
    """Whether the output layer shares the embedding's weights. The default is false."""
    learned_positions: Annotated[StrictInt, Field(ge=0, le=2**24)] | None = None
    """The rows of a learned position table, as in GPT-2. The default is 0, as for rotary positions."""

    experts: Annotated[StrictInt, Field(ge=0, le=4096)] | None = None
    """The routed experts in a layer. The default is 0, a dense model."""
    experts_per_token: _Few | None = None
    """The routed experts that each token goes to. The default is 2."""
    expert_ffn_size: _FfnWidth | None = None
    """The inner width of one expert. The default is ffnSize."""
    shared_experts: _FewOrNone | None = None
    """The further experts that every token goes to. The default is 0."""
    dense_layers: _FewOrNone | None = None
    """How many of the first layers have no experts. The default is 0."""
    expert_layer_interval: _Few | None = None
    """After those, the first of every so many layers has experts, and the others are dense. The default is 1."""

    key_value_rank: _WidthOrNone | None = None
    """The width to which latent attention compresses keys and values. The default is 0: attention is not latent."""
    query_rank: _WidthOrNone | None = None
    """The width to which latent attention compresses queries. The default is 0: they are not compressed."""
    rotary_head_size: _WidthOrNone | None = None
    """What latent attention adds to headSize for rotary positions. The default is 0."""
    value_head_size: _Width | None = None
    """The width of a value head under latent attention. The default is headSize."""

    sequence_length: StrictInt = Field(ge=1, le=2**24)
    """The tokens in a sequence."""
    micro_batch_size: StrictInt = Field(default=1, ge=1, le=4096)
    """The sequences in a micro-batch."""
    gpu: GpuType = "H100"
    """The type of GPU, which sets the size and speed of memory and, unless tflops is given, of arithmetic."""
    precision: Literal["BF16", "FP8"] = "BF16"
    """The precision of matrix products. It has no effect when tflops is given."""
    tflops: Annotated[StrictInt, Field(ge=1, le=100_000)] | None = None
    """The TFLOP/s that a GPU achieves during a forward or backward pass. The default is a share of the GPU's peak."""
    layers_per_stage: Annotated[tuple[_FewOrNone, ...], Field(min_length=1, max_length=MAX_STAGES)] | None = None
    """The layers of each stage. By default they are split evenly or, if they do not divide, to balance stage times."""
    sequence_parallel: StrictBool = True
    """Whether tensor-parallel GPUs each send a part of an activation, rather than all of it."""
    distributed_optimizer: StrictBool = True
    """Whether the optimizer's state is sharded over the data-parallel GPUs. Gradients are then reduce-scattered
    before the step, and weights gathered after it. It has no effect on sharded weights."""
    optimizer_instances: StrictInt = Field(default=1, ge=1, le=2**20)
    """Megatron's --num-distributed-optimizer-instances. With 1, a flat ring joins all data-parallel GPUs. With more,
    each instance lies in one replica and reduces its gradients first, and only an all-reduce joins the instances."""
    gradient_precision: Literal["FP32", "BF16"] = "FP32"
    """The precision in which gradients are reduced."""
    recompute: StrictBool = False
    """Whether each backward pass runs the layers' forward pass again."""

    @property
    def shape(self) -> Shape:
        return _shape_of(self)

    @property
    def training(self) -> Training:
        return Training(shape=self.shape, **self._given(Training))

    def _given(self, target: type[Shape | Training]) -> dict[str, Any]:
        return self.model_dump(include={field.name for field in fields(target)}, exclude_none=True)


@lru_cache(maxsize=256)
def _shape_of(model: ModelSpec) -> Shape:
    """Each of a job's rules asks for it, whenever the job is read."""
    given = model._given(Shape)
    return replace(PRESETS[model.preset], **given) if model.preset else Shape(**given)
