"""A model's shape from its Hugging Face config.json."""

import json
import re
from typing import Any

from delta_operator.api.quoting import quote
from delta_operator.files.documents import UnreadableFile, parse
from delta_operator.importers.draft import Draft, Unknown
from delta_operator.importers.expert_layers import layers_of, put_expert_layers
from delta_operator.importers.huggingface_types import DEFAULTS, OTHER_ARCHITECTURES, UNGATED
from delta_operator.importers.source import Source

_USUAL_SEQUENCE_LENGTH = 4096

_KEYS = {
    "layers": ("num_hidden_layers", "n_layer", "n_layers", "num_layers"),
    "hiddenSize": ("hidden_size", "n_embd", "n_embed", "d_model"),
    "attentionHeads": ("num_attention_heads", "n_head", "n_heads", "num_heads", "attention_heads"),
    "vocabularySize": ("vocab_size", "padded_vocab_size"),
    "keyValueHeads": ("num_key_value_heads", "num_kv_heads", "n_head_kv", "multi_query_group_num"),
    "headSize": ("qk_nope_head_dim", "head_dim", "kv_channels"),
    "ffnSize": ("intermediate_size", "n_inner", "ffn_hidden_size", "ffn_dim"),
    "experts": ("num_local_experts", "n_routed_experts", "num_experts", "moe_num_experts"),
    "expertsPerToken": ("num_experts_per_tok", "moe_topk", "moe_top_k", "moe_k"),
    "expertFfnSize": ("moe_intermediate_size",),
    "sharedExperts": ("n_shared_experts", "num_shared_experts", "moe_num_shared_experts"),
    "keyValueRank": ("kv_lora_rank",),
    "queryRank": ("q_lora_rank",),
    "rotaryHeadSize": ("qk_rope_head_dim",),
    "valueHeadSize": ("v_head_dim",),
}
_LLAMA4_KEYS = _KEYS | {"ffnSize": ("intermediate_size_mlp",), "expertFfnSize": ("intermediate_size",)}
_ALWAYS = ("layers", "hiddenSize", "attentionHeads", "vocabularySize")
_EXPERT_LAYER_KEYS = (
    *("first_k_dense_replace", "moe_layer_freq", "decoder_sparse_step", "mlp_only_layers", "moe_layers"),
    *("interleave_moe_layer_step", "shared_expert_intermediate_size"),
)
_SHAPING = re.compile(
    r"(?!.*(loss|norm|dropout|bias|scal|rope|router|token_id)).*(expert|moe|dense|ffn|mlp|kv|_dim|size).*"
)


def read(source: Source, draft: Draft) -> None:
    """Fill in a draft from a config's text."""
    outer, as_written = _object(source.text)
    nested = next((key for key in ("text_config", "llm_config") if isinstance(outer.get(key), dict)), None)
    written = outer[nested] if nested else outer
    model_type = _countable_type(written, outer)
    draft.remarks.append(f"From the Hugging Face config of a {model_type} model.")
    draft.put("gpus", Unknown("a config does not say how many GPUs the job has"))
    if "tie_word_embeddings" in outer:
        written.setdefault("tie_word_embeddings", outer["tie_word_embeddings"])
    defaults = _defaults(model_type, {*written, *(as_written[nested] if nested else as_written)})
    config = defaults | written
    _shape(config, model_type, defaults, draft)
    if model_type in DEFAULTS:
        draft.put("model.gatedFfn", model_type not in UNGATED, f"as in every {model_type} model")
    else:
        _unlisted(config, model_type, draft)
    if model_type == "llama4":
        draft.put("model.sharedExperts", 1, "as in every llama4 model")
    if draft.count("model.experts"):
        draft.put("model.expertsPerToken", Unknown("num_experts_per_tok is missing"))
        _expert_layers(config, draft)
    _shared_experts(config, draft)

    longest = _whole(config, "max_position_embeddings") or _whole(config, "n_positions") or _USUAL_SEQUENCE_LENGTH
    draft.assume("model.sequenceLength", min(longest, _USUAL_SEQUENCE_LENGTH))
    draft.assume("model.microBatchSize", 1)
    draft.assume("model.gpu", "H100")
    draft.assume("parallelism.tensor", 1)
    draft.assume("parallelism.pipeline", 1)
    if draft.count("model.experts"):
        draft.assume("parallelism.expert", 1)
    draft.divide_batch(Unknown("a config does not say how large a batch is"))

    if nested or "vision_config" in outer:
        draft.remarks.append("Only the text model is counted.")
    if config.get("num_nextn_predict_layers"):
        draft.remarks.append("Multi-token prediction is not counted.")
    if config.get("sliding_window") and config.get("use_sliding_window", True):
        draft.remarks.append("Sliding-window attention is timed as full attention.")
    if config.get("attention_chunk_size"):
        draft.remarks.append("Chunked attention is timed as full attention.")


def _defaults(model_type: str, written: set[str]) -> dict[str, Any]:
    """The library's values for the fields that a config has under none of their names. A null is a value."""
    given = set(written)
    for field, keys in _KEYS.items():
        # Under latent attention, head_dim is not another name for qk_nope_head_dim.
        if field != "headSize" and not written.isdisjoint(keys):
            given.update(keys)
    return {key: value for key, value in DEFAULTS.get(model_type, {}).items() if key not in given}


def _shape(config: dict[str, Any], model_type: str, defaults: dict[str, Any], draft: Draft) -> None:
    default = f"the default of {model_type} in transformers"
    left_out = []
    for field, keys in (_LLAMA4_KEYS if model_type == "llama4" else _KEYS).items():
        key = next((key for key in keys if key in config), None)
        if key in defaults and f"model.{field}" not in draft.values:
            left_out.append(f"{key} {defaults[key]}")
        if key:
            draft.put(f"model.{field}", _whole(config, key), default if key in defaults else key)
        elif field in _ALWAYS:
            draft.put(f"model.{field}", Unknown(f"{keys[0]} is missing"))
    if left_out:
        draft.warn(f"The config leaves these to the defaults of transformers: {', '.join(left_out)}.")
    key = "tie_word_embeddings"
    draft.put("model.tiedEmbeddings", config.get(key), default if key in defaults else key)
    if model_type in DEFAULTS:
        draft.put("model.tiedEmbeddings", False, key)


def _unlisted(config: dict[str, Any], model_type: str, draft: Draft) -> None:
    """What a listed type's code says, a config does not. That is guessed from what is usual."""
    draft.warn(
        f"The model_type {quote(model_type)} is not listed, and is read as a plain decoder: check the parameter count."
    )
    activation = str(config.get("hidden_act") or config.get("hidden_activation") or "")
    gated = "hidden_activation" in config or bool(re.search("silu|swish|glu", activation))
    draft.assume("model.gatedFfn", gated, f"as usual with the activation {quote(activation)}" if activation else "")
    # Configs were long saved without the values that all types inherit, and this one was true.
    draft.assume("model.tiedEmbeddings", True, "since tie_word_embeddings is missing")
    if config.get("multi_query") and not config.get("new_decoder_architecture"):
        if draft.origins.get("model.keyValueHeads"):
            del draft.values["model.keyValueHeads"]  # Falcon writes a count that it does not use.
        draft.put("model.keyValueHeads", 1, "multi_query")
    if gated:
        draft.put("model.ffnSize", Unknown("intermediate_size is missing"))
    draft.assume("model.ffnSize", 4 * draft.count("model.hiddenSize"), "as four times the hidden size")
    known = set(_EXPERT_LAYER_KEYS).union(*_KEYS.values())
    if unread := [key for key in config if key not in known and config[key] and _SHAPING.fullmatch(key[:80])]:
        draft.warn(f"These fields may bear on the shape, and were left out: {', '.join(unread)[:1000]}.")


def _object(text: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The config without its nulls, and with them."""
    if not text.strip():
        raise UnreadableFile("the file is empty")
    try:
        as_written = json.loads(text)  # What is not JSON may yet be YAML, with another meaning.
    except json.JSONDecodeError as error:
        raise UnreadableFile(f"not valid JSON: {error.msg}, at {quote(text[error.pos :][:20])}", error.lineno) from None
    except (RecursionError, ValueError):
        raise UnreadableFile("the JSON is nested too deeply, or has a number with too many digits") from None
    documents = parse(text.encode())
    if not documents or not isinstance(documents[0], dict):
        raise UnreadableFile("not a Hugging Face config: expected a JSON object with a model_type")
    return documents[0], as_written


def _countable_type(config: dict[str, Any], outer: dict[str, Any]) -> str:
    given = config.get("model_type", outer.get("model_type"))
    if given is None:
        raise UnreadableFile("model_type is missing, so the architecture cannot be known")
    model_type = str(given).removesuffix("_text")
    if not re.fullmatch(r"[\w.-]{1,64}", model_type):
        raise UnreadableFile(f"model_type must be a name (got {quote(given)})")
    in_use = [key for each in (config, outer) for key in each if each[key]]
    for what, (types, keys) in OTHER_ARCHITECTURES.items():
        if model_type not in DEFAULTS and re.fullmatch(types, model_type):
            raise _uncountable(f"the architecture {quote(given)}, which has {what}")
        for key in in_use:
            if re.fullmatch(keys, key):
                raise _uncountable(f"the architecture {quote(given)}, which has {what} ({quote(key)})")
    kinds = config.get("layer_types")
    for kind in kinds if isinstance(kinds, list) else ():
        if kind not in ("full_attention", "sliding_attention", "chunked_attention"):
            raise _uncountable(f"an architecture with {quote(kind)} in its layer_types")
    return model_type


def _expert_layers(config: dict[str, Any], draft: Draft) -> None:
    """DeepSeek counts its step from layer 0, and Qwen and Llama 4 from layer 1. Llama 4's list overrides its step."""
    leading = _whole(config, "first_k_dense_replace") or 0
    deepseek_step = _step(config, "moe_layer_freq")
    qwen_step = _step(config, "decoder_sparse_step")
    layers = set(layers_of(draft))
    dense_by_key = {
        "first_k_dense_replace": {index for index in layers if index < leading},
        "moe_layer_freq": {index for index in layers if index % deepseek_step},
        "decoder_sparse_step": {index for index in layers if (index + 1) % qwen_step},
        "mlp_only_layers": layers & _numbers(config, "mlp_only_layers"),
    }
    if config.get("moe_layers") is None:
        llama_step = _step(config, "interleave_moe_layer_step")
        dense_by_key["interleave_moe_layer_step"] = {index for index in layers if (index + 1) % llama_step}
    else:
        dense_by_key["moe_layers"] = layers - _numbers(config, "moe_layers")
    dense = set().union(*dense_by_key.values())
    origin = " and ".join(key for key, named in dense_by_key.items() if named)
    put_expert_layers(draft, [index not in dense for index in layers_of(draft)], origin)


def _shared_experts(config: dict[str, Any], draft: Draft) -> None:
    """A Shape's are as wide as the routed ones."""
    shared = _whole(config, "shared_expert_intermediate_size")
    width = draft.count("model.expertFfnSize")
    if shared and width:
        if shared % width:
            raise _uncountable("a shared_expert_intermediate_size that is no multiple of moe_intermediate_size")
        draft.put("model.sharedExperts", shared // width, "shared_expert_intermediate_size, in experts")


def _whole(config: dict[str, Any], key: str) -> int | None:
    value = config.get(key)
    if value is None or (type(value) is int and value >= 0):
        return value
    raise UnreadableFile(f"{key} must be a whole number (got {quote(value)})")


def _step(config: dict[str, Any], key: str) -> int:
    step = _whole(config, key)
    if step == 0:
        raise UnreadableFile(f"{key} must be above 0")
    return step or 1


def _numbers(config: dict[str, Any], key: str) -> set[int]:
    value = config.get(key)
    if value is None or (isinstance(value, list) and all(type(each) is int for each in value)):
        return set(value or ())
    raise UnreadableFile(f"{key} must be a list of layer numbers (got {quote(value)})")


def _uncountable(what: str) -> UnreadableFile:
    return UnreadableFile(f"cannot count {what}; write the job with a measured profile instead")
