"""Which layers of a Hugging Face model have experts, and how many of those are shared."""

from typing import Any

from delta_operator.api.quoting import quote
from delta_operator.files.documents import UnreadableFile
from delta_operator.importers.draft import Draft
from delta_operator.importers.expert_layers import layers_of, put_expert_layers, put_shared_experts

_LEADING = ("first_k_dense_replace", "num_dense_layers", "moe_layer_start_index")
_STEPS_FROM_ONE = ("decoder_sparse_step", "moe_layer_interval")
_SHARED_WIDTHS = ("shared_expert_intermediate_size", "shared_intermediate_size")
EXPERT_KEYS = (
    *_LEADING,
    *_STEPS_FROM_ONE,
    *_SHARED_WIDTHS,
    *("moe_layer_freq", "mlp_only_layers", "mlp_layer_types", "moe_layers", "interleave_moe_layer_step"),
)
"""The fields that are read here."""


def read_experts(config: dict[str, Any], draft: Draft) -> None:
    """Complete a draft that has its layers, its experts and their width."""
    _expert_layers(config, draft)
    for key in _SHARED_WIDTHS:
        put_shared_experts(draft, whole(config, key) or None, key)


def _expert_layers(config: dict[str, Any], draft: Draft) -> None:
    """DeepSeek counts its step from layer 0, and Qwen and Llama 4 from layer 1. Llama 4's list overrides its step."""
    layers = set(layers_of(draft))
    dense_by_key = {"mlp_only_layers": layers & _numbers(config, "mlp_only_layers")}
    for key in _LEADING:
        dense_by_key[key] = {index for index in layers if index < (whole(config, key) or 0)}
    if isinstance(flags := config.get("moe_layer_freq"), list):
        dense_by_key["moe_layer_freq"] = {index for index, flag in enumerate(flags) if not flag}
    else:
        dense_by_key["moe_layer_freq"] = {index for index in layers if index % _step(config, "moe_layer_freq")}
    for key in _STEPS_FROM_ONE:
        dense_by_key[key] = {index for index in layers if (index + 1) % _step(config, key)}
    if isinstance(kinds := config.get("mlp_layer_types"), list):
        dense_by_key["mlp_layer_types"] = {index for index, kind in enumerate(kinds) if kind == "dense"}
    if config.get("moe_layers") is None:
        llama_step = _step(config, "interleave_moe_layer_step")
        dense_by_key["interleave_moe_layer_step"] = {index for index in layers if (index + 1) % llama_step}
    else:
        dense_by_key["moe_layers"] = layers - _numbers(config, "moe_layers")
    dense = set().union(*dense_by_key.values())
    origin = " and ".join(key for key, named in sorted(dense_by_key.items()) if named)
    put_expert_layers(draft, [index not in dense for index in layers_of(draft)], origin)


def whole(config: dict[str, Any], key: str) -> int | None:
    """A field that must be a whole number, if it is there."""
    value = config.get(key)
    if value is None or (type(value) is int and value >= 0):
        return value
    raise UnreadableFile(f"{key} must be a whole number (got {quote(value)})")


def _step(config: dict[str, Any], key: str) -> int:
    step = whole(config, key)
    if step == 0:
        raise UnreadableFile(f"{key} must be above 0")
    return step or 1


def _numbers(config: dict[str, Any], key: str) -> set[int]:
    value = config.get(key)
    if value is None or (isinstance(value, list) and all(type(each) is int for each in value)):
        return set(value or ())
    raise UnreadableFile(f"{key} must be a list of layer numbers (got {quote(value)})")
