"""What a job's model must satisfy, alone and with its parallelism. The API server knows the presets too."""

import json
from collections.abc import Callable
from dataclasses import MISSING, fields
from typing import Any

from pydantic.alias_generators import to_camel

from delta_ocs.workload.presets import PRESETS
from delta_ocs.workload.shape import Shape
from delta_operator.api.job_spec import JobSpec, Parallelism
from delta_operator.api.model import ModelSpec
from delta_operator.api.rules import Rule

_DEFAULTS = {field.name: field.default for field in fields(Shape)}
_REQUIRED = [name for name, default in _DEFAULTS.items() if default is MISSING]


def _has(name: str) -> str:
    return f"has(self.model.{to_camel(name)})"


def _resolved(name: str) -> str:
    """CEL for a field of the shape: as given, or else the preset's, or else the default."""
    value = json.dumps({preset: getattr(shape, name) for preset, shape in PRESETS.items()}) + "[self.model.preset]"
    if name not in _REQUIRED:
        value = f"{_has('preset')} ? {value} : {json.dumps(_DEFAULTS[name])}"
    return f"({_has(name)} ? self.model.{to_camel(name)} : {value})"


_TERMS = {name: _resolved(name) for name in _DEFAULTS} | {"model": "self.model", "split": "self.parallelism"}
_COMPLETE = f"({_has('preset')} || {' && '.join(map(_has, _REQUIRED))})"


def _left_out(*names: str) -> str:
    """A shortcut for a rule on these fields alone, which every preset satisfies."""
    return " && ".join(f"!{_has(name)}" for name in names)


def _required(name: str) -> "Rule[JobSpec]":
    return Rule(
        field=f"model.{to_camel(name)}",
        cel=f"!has(self.model) || {_has('preset')} || {_has(name)}",
        holds=lambda spec: not spec.model or any((spec.model.preset, getattr(spec.model, name))),
        message="is required without a preset",
    )


def _rule(
    field: str,
    cel: str,
    holds: Callable[[Shape, ModelSpec, Parallelism], bool],
    message: str,
    figures: tuple[str, Callable[[Shape, ModelSpec, Parallelism], tuple[int, ...]]] | None = None,
) -> "Rule[JobSpec]":
    """A rule on a complete model. Its CEL names the resolved shape's fields, `model` and `split` in braces."""

    def on_spec(function: Callable[..., Any]) -> Callable[[JobSpec], Any]:
        return lambda spec: not spec.model or function(spec.model.shape, spec.model, spec.parallelism)

    return Rule(
        field=field,
        cel=f"!has(self.model) || {cel.format_map(_TERMS)} || !{_COMPLETE}",
        holds=on_spec(holds),
        message=message,
        figures=(figures[0].format_map(_TERMS), on_spec(figures[1])) if figures else None,
    )


def _needs(switch: str, name: str) -> "Rule[JobSpec]":
    """A field that would be ignored is a mistake."""
    return _rule(
        f"model.{to_camel(name)}",
        f"!{_has(name)} || {{model}}.{to_camel(name)} == 0 || {{{switch}}} > 0",
        lambda shape, model, _: not getattr(model, name) or getattr(shape, switch) > 0,
        f"has no effect without {to_camel(switch)}",
    )


def _sequence_parts(model: ModelSpec, split: Parallelism) -> int:
    return split.context * (split.tensor if model.sequence_parallel else 1)


_SEQUENCE_PARTS = "{split}.context * ({model}.sequenceParallel ? {split}.tensor : 1)"
_OF_EXPERTS = ("experts_per_token", "expert_ffn_size", "shared_experts", "dense_layers", "expert_layer_interval")

MODEL_RULES = (
    *map(_required, _REQUIRED),
    *(_needs("experts", name) for name in _OF_EXPERTS),
    *(_needs("key_value_rank", name) for name in ("query_rank", "rotary_head_size", "value_head_size")),
    _rule(
        "model.optimizerInstances",
        "{model}.optimizerInstances == 1 || {model}.distributedOptimizer",
        lambda _, model, split: model.optimizer_instances == 1 or model.distributed_optimizer,
        "has no effect without distributedOptimizer",
    ),
    _rule(
        "model.optimizerInstances",
        "{model}.optimizerInstances == 1 || {split}.shard == 1",
        lambda _, model, split: model.optimizer_instances == 1 or split.shard == 1,
        "has no effect on sharded weights",
    ),
    _rule(
        "model.hiddenSize",
        _left_out("head_size", "hidden_size", "attention_heads")
        + " || {head_size} > 0 || {hidden_size} % {attention_heads} == 0",
        lambda shape, *_: shape.head_size > 0 or shape.hidden_size % shape.attention_heads == 0,
        "%d does not divide over %d attentionHeads, so headSize is required",
        ("{hidden_size}, {attention_heads}", lambda shape, *_: (shape.hidden_size, shape.attention_heads)),
    ),
    _rule(
        "model.keyValueHeads",
        _left_out("key_value_heads", "attention_heads")
        + " || {key_value_heads} == 0 || {attention_heads} % {key_value_heads} == 0",
        lambda shape, *_: shape.attention_heads % (shape.key_value_heads or 1) == 0,
        "%d must divide the %d attentionHeads",
        ("{key_value_heads}, {attention_heads}", lambda shape, *_: (shape.key_value_heads, shape.attention_heads)),
    ),
    _rule(
        "model.expertsPerToken",
        "{experts} == 0 || {experts_per_token} <= {experts}",
        lambda shape, *_: shape.experts == 0 or shape.experts_per_token <= shape.experts,
        "%d is more than the %d experts",
        ("{experts_per_token}, {experts}", lambda shape, *_: (shape.experts_per_token, shape.experts)),
    ),
    _rule(
        "model.denseLayers",
        "{experts} == 0 || {dense_layers} <= {layers}",
        lambda shape, *_: shape.experts == 0 or shape.dense_layers <= shape.layers,
        "%d is more than the %d layers",
        ("{dense_layers}, {layers}", lambda shape, *_: (shape.dense_layers, shape.layers)),
    ),
    _rule(
        "model.layersPerStage",
        "!has({model}.layersPerStage) || size({model}.layersPerStage) == {split}.pipeline",
        lambda _, model, split: not model.layers_per_stage or len(model.layers_per_stage) == split.pipeline,
        "needs one entry for each stage (parallelism.pipeline is %d)",
        ("{split}.pipeline", lambda _, model, split: (split.pipeline,)),
    ),
    _rule(
        "model.layersPerStage",
        "!has({model}.layersPerStage) || {model}.layersPerStage.sum() == {layers}",
        lambda shape, model, _: not model.layers_per_stage or sum(model.layers_per_stage) == shape.layers,
        "adds up to %d, and the model has %d layers",
        (
            "{model}.layersPerStage.sum(), {layers}",
            lambda shape, model, _: (sum(model.layers_per_stage or ()), shape.layers),
        ),
    ),
    _rule(
        "model.sequenceLength",
        f"{{model}}.sequenceLength % ({_SEQUENCE_PARTS}) == 0",
        lambda _, model, split: model.sequence_length % _sequence_parts(model, split) == 0,
        "must be a multiple of context (x tensor, under sequenceParallel) = %d",
        (_SEQUENCE_PARTS, lambda _, model, split: (_sequence_parts(model, split),)),
    ),
    _rule(
        "parallelism.pipeline",
        "{split}.pipeline <= {layers} || has({model}.layersPerStage)",
        lambda shape, model, split: model.layers_per_stage is not None or split.pipeline <= shape.layers,
        "%d stages are more than the model's %d layers",
        ("{split}.pipeline, {layers}", lambda shape, _, split: (split.pipeline, shape.layers)),
    ),
    _rule(
        "parallelism.tensor",
        "{attention_heads} % {split}.tensor == 0",
        lambda shape, _, split: shape.attention_heads % split.tensor == 0,
        "%d must divide the model's %d attentionHeads",
        ("{split}.tensor, {attention_heads}", lambda shape, _, split: (split.tensor, shape.attention_heads)),
    ),
    _rule(
        "parallelism.expert",
        "{split}.expert == 1 || {experts} > 0 && {experts} % {split}.expert == 0",
        lambda shape, _, split: split.expert == 1 or (shape.experts > 0 and shape.experts % split.expert == 0),
        "%d GPUs cannot share the model's %d experts evenly",
        ("{split}.expert, {experts}", lambda shape, _, split: (split.expert, shape.experts)),
    ),
)
