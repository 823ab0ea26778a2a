"""A model's shape from its Hugging Face config.json."""

import json
import re
from typing import Any

from delta_operator.api.quoting import quote
from delta_operator.files.documents import UnreadableFile, parse
from delta_operator.importers.draft import Draft, Unknown
from delta_operator.importers.huggingface.experts import EXPERT_KEYS, read_experts, whole
from delta_operator.importers.huggingface.model_types import DEFAULTS, OTHER_ARCHITECTURES, UNGATED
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
    "expertFfnSize": ("moe_intermediate_size", "expert_ffn_hidden_size"),
    "sharedExperts": ("n_shared_experts", "num_shared_experts", "moe_num_shared_experts"),
    "keyValueRank": ("kv_lora_rank",),
    "queryRank": ("q_lora_rank",),
    "rotaryHeadSize": ("qk_rope_head_dim",),
    "valueHeadSize": ("v_head_dim",),
}
_LLAMA4_KEYS = _KEYS | {"ffnSize": ("intermediate_size_mlp",), "expertFfnSize": ("intermediate_size",)}
_TIED = "tie_word_embeddings"
_ALWAYS = ("layers", "hiddenSize", "attentionHeads", "vocabularySize")
_NEEDS = dict.fromkeys(("expertsPerToken", "expertFfnSize", "sharedExperts"), "experts") | dict.fromkeys(
    ("queryRank", "rotaryHeadSize", "valueHeadSize"), "keyValueRank"
)
"""Configs carry these fields even where the one that they go with is off."""
_SHAPING = re.compile(
    r"(?!.*(loss|norm|dropout|bias|scal|rope|router|token_id|_eps|layer_types))"
    r".*(expert|moe|dense|ffn|mlp|kv|_dim|size|head|layer|width|channel|rank|codebook|(?<!quantization)_config).*"
)


def read_config(source: Source, draft: Draft) -> None:
    """Fill in a draft from a config's text."""
    outer, as_written = _object(source.text)
    nested = next((key for key in ("text_config", "llm_config") if isinstance(outer.get(key), dict)), None)
    written = outer[nested] if nested else outer
    model_type = _countable_type(written, outer)
    draft.remarks.append(f"From the Hugging Face config of a {model_type} model.")
    draft.put("gpus", Unknown("a config does not say how many GPUs the job has"))
    # A listed multimodal type ties by its own field. Those that wrap any text model leave it to that one.
    if _TIED in outer and (_TIED not in written or str(outer.get("model_type")) in DEFAULTS):
        written[_TIED] = outer[_TIED]
    defaults = _defaults(model_type, {*written, *(as_written[nested] if nested else as_written)})
    config = defaults | written
    _shape(config, model_type, defaults, draft)
    if model_type in DEFAULTS:
        draft.put("model.gatedFfn", model_type not in UNGATED, f"as in every {model_type} model")
    else:
        _unlisted(config, model_type, draft)
    if model_type == "gpt2":
        rows = whole(config, "n_positions") or whole(config, "max_position_embeddings")
        draft.put("model.learnedPositions", rows, "n_positions")
    if model_type == "llama4":
        draft.put("model.sharedExperts", 1, "as in every llama4 model")
    if draft.count("model.experts"):
        draft.put("model.expertsPerToken", Unknown("num_experts_per_tok is missing"))
        read_experts(config, draft)

    longest = whole(config, "max_position_embeddings") or whole(config, "n_positions") or _USUAL_SEQUENCE_LENGTH
    draft.assume("model.sequenceLength", min(longest, _USUAL_SEQUENCE_LENGTH))
    draft.assume("model.microBatchSize", 1)
    draft.assume("model.gpu", "H100")
    draft.assume("parallelism.tensor", 1)
    draft.assume("parallelism.pipeline", 1)
    if draft.count("model.experts"):
        draft.assume("parallelism.expert", 1)
    draft.divide_batch(Unknown("a config does not say how large a batch is"))

    if nested or "vision_config" in outer:
        draft.warn("Only the text model is counted.")
    if config.get("num_nextn_predict_layers"):
        draft.warn("Multi-token prediction is not counted.")
    if config.get("sliding_window") and config.get("use_sliding_window", True):
        draft.warn("Sliding-window attention is timed as full attention.")
    if config.get("attention_chunk_size"):
        draft.warn("Chunked attention is timed as full attention.")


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
        if field in _NEEDS and not draft.values.get(f"model.{_NEEDS[field]}"):
            continue
        if field == "keyValueHeads" and config.get("kv_lora_rank"):
            continue  # Latent attention expands keys and values for every head.
        key = next((key for key in keys if key in config), None)
        if key in defaults and f"model.{field}" not in draft.values:
            left_out.append(f"{key} {defaults[key]}")
        if key:
            draft.put(f"model.{field}", whole(config, key), default if key in defaults else key)
        elif field in _ALWAYS:
            draft.put(f"model.{field}", Unknown(f"{keys[0]} is missing"))
    head, rest = divmod(draft.count("model.hiddenSize"), draft.count("model.attentionHeads") or 1)
    if rest and head:
        draft.put("model.headSize", head, "the hidden size over the heads, rounded down as in transformers")
    if left_out:
        draft.warn(f"The config leaves these to the defaults of transformers: {', '.join(left_out)}.")
    draft.put("model.tiedEmbeddings", config.get(_TIED), default if _TIED in defaults else _TIED)
    if model_type in DEFAULTS:
        draft.put("model.tiedEmbeddings", False, _TIED)


def _unlisted(config: dict[str, Any], model_type: str, draft: Draft) -> None:
    """What a listed type's code says, a config does not. That is guessed from what is usual."""
    draft.warn(
        f"The model_type {quote(model_type)} is not listed, and is read as a plain decoder: check the parameter count."
    )
    activation = str(
        config.get("hidden_act") or config.get("hidden_activation") or config.get("activation_function") or ""
    )
    gated = model_type == "bitnet" or "hidden_activation" in config or bool(re.search("silu|swish|glu", activation))
    draft.assume("model.gatedFfn", gated, f"as usual with the activation {quote(activation)}" if activation else "")
    # Configs were long saved without the values that all types inherit, and this one was true.
    draft.assume("model.tiedEmbeddings", True, "since tie_word_embeddings is missing")
    if config.get("multi_query") and not config.get("new_decoder_architecture"):
        if draft.origins.get("model.keyValueHeads"):
            del draft.values["model.keyValueHeads"]  # Falcon writes a count that it does not use.
        draft.put("model.keyValueHeads", 1, "multi_query")
    draft.put("model.ffnSize", draft.values.get("model.expertFfnSize"), "as wide as an expert")
    if gated:
        draft.put("model.ffnSize", Unknown("intermediate_size is missing"))
    draft.assume("model.ffnSize", 4 * draft.count("model.hiddenSize"), "as four times the hidden size")
    known = set(EXPERT_KEYS).union(*_KEYS.values())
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


def _uncountable(what: str) -> UnreadableFile:
    return UnreadableFile(f"cannot count {what}; write the job with a measured profile instead")
