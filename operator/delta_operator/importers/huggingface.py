"""A model's shape from its Hugging Face config.json."""

import json
from typing import Any

from delta_operator.api.quoting import quote
from delta_operator.files.documents import UnreadableFile, parse
from delta_operator.importers.draft import Draft, Unknown
from delta_operator.importers.expert_layers import layers_of, put_expert_layers
from delta_operator.importers.source import Source

_USUAL_SEQUENCE_LENGTH = 4096

_KEYS = {
    "layers": ("num_hidden_layers", "n_layer"),
    "hiddenSize": ("hidden_size", "n_embd"),
    "attentionHeads": ("num_attention_heads", "n_head"),
    "vocabularySize": ("vocab_size",),
    "keyValueHeads": ("num_key_value_heads",),
    "headSize": ("qk_nope_head_dim", "head_dim"),
    "ffnSize": ("intermediate_size", "n_inner"),
    "experts": ("num_local_experts", "n_routed_experts", "num_experts"),
    "expertsPerToken": ("num_experts_per_tok",),
    "expertFfnSize": ("moe_intermediate_size",),
    "sharedExperts": ("n_shared_experts",),
    "keyValueRank": ("kv_lora_rank",),
    "queryRank": ("q_lora_rank",),
    "rotaryHeadSize": ("qk_rope_head_dim",),
    "valueHeadSize": ("v_head_dim",),
}
_LLAMA4_KEYS = _KEYS | {"ffnSize": ("intermediate_size_mlp",), "expertFfnSize": ("intermediate_size",)}

# The types whose layers a Shape describes, each with the fields that its file must have. For these, transformers falls
# back on the figures of one particular model, where a Shape would derive them.
_ALWAYS = ("layers", "hiddenSize", "attentionHeads", "vocabularySize")
_GROUPED = ("ffnSize", "keyValueHeads")
_ROUTED = ("experts", "expertsPerToken")
_TYPES = {
    model_type: (*_ALWAYS, *required)
    for model_types, required in (
        ("gpt2 gptj", ()),
        ("gpt_neox phi llama granite olmo olmo2 phi3", ("ffnSize",)),
        ("mistral qwen2 qwen2_vl qwen2_5_vl", _GROUPED),
        ("qwen3 qwen3_vl gemma gemma2 gemma3", (*_GROUPED, "headSize")),
        ("mixtral olmoe gpt_oss", (*_GROUPED, *_ROUTED)),
        ("qwen2_moe qwen3_moe qwen3_vl_moe glm4_moe", (*_GROUPED, *_ROUTED, "expertFfnSize")),
        ("llama4", (*_GROUPED, *_ROUTED, "expertFfnSize", "headSize")),
        (
            "deepseek_v2 deepseek_v3 kimi_k2",
            ("ffnSize", *_ROUTED, "expertFfnSize", "headSize", "keyValueRank", "rotaryHeadSize", "valueHeadSize"),
        ),
    )
    for model_type in model_types.split()
}
_UNGATED = ("gpt2", "gptj", "gpt_neox", "phi")
_TIED_UNLESS_SAID = ("gpt2", "gemma", "gemma2", "gemma3")


def read(source: Source, draft: Draft) -> None:
    """Fill in a draft from a config's text."""
    text = source.text
    outer = _object(text)
    config = outer["text_config"] if isinstance(outer.get("text_config"), dict) else outer
    model_type = _countable_type(config, outer)
    draft.remarks.append(f"From the Hugging Face config of a {model_type} model.")
    draft.put("gpus", Unknown("a config does not say how many GPUs the job has"))
    for field, keys in (_LLAMA4_KEYS if model_type == "llama4" else _KEYS).items():
        if key := next((key for key in keys if key in config), None):
            draft.put(f"model.{field}", _whole(config, key), key)
        elif field in _TYPES[model_type]:
            draft.put(f"model.{field}", Unknown(f"{keys[0]} is missing"))
    draft.put("model.gatedFfn", model_type not in _UNGATED, f"as in every {model_type} model")
    tied = config.get("tie_word_embeddings", outer.get("tie_word_embeddings"))
    draft.put("model.tiedEmbeddings", tied, "tie_word_embeddings")
    draft.put("model.tiedEmbeddings", model_type in _TIED_UNLESS_SAID, f"the default of {model_type}")
    if model_type == "llama4":
        draft.put("model.sharedExperts", 1, "as in every llama4 model")
    if draft.count("model.experts"):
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

    if config is not outer or "vision_config" in outer:
        draft.remarks.append("Only the text model is counted.")
    if config.get("num_nextn_predict_layers"):
        draft.remarks.append("Multi-token prediction is not counted.")
    if config.get("sliding_window") and config.get("use_sliding_window", True):
        draft.remarks.append("Sliding-window attention is timed as full attention.")
    if config.get("attention_chunk_size"):
        draft.remarks.append("Chunked attention is timed as full attention.")


def _object(text: str) -> dict[str, Any]:
    if not text.strip():
        raise UnreadableFile("the file is empty")
    try:
        json.loads(text)  # What is not JSON may yet be YAML, with another meaning.
    except json.JSONDecodeError as error:
        raise UnreadableFile(f"not valid JSON: {error.msg}, at {quote(text[error.pos :][:20])}", error.lineno) from None
    except (RecursionError, ValueError):
        raise UnreadableFile("the JSON is nested too deeply, or has a number with too many digits") from None
    documents = parse(text.encode())
    if not documents or not isinstance(documents[0], dict):
        raise UnreadableFile("not a Hugging Face config: expected a JSON object with a model_type")
    return documents[0]


def _countable_type(config: dict[str, Any], outer: dict[str, Any]) -> str:
    given = config.get("model_type", outer.get("model_type"))
    if given is None:
        raise UnreadableFile("model_type is missing, so the architecture cannot be known")
    model_type = str(given).removesuffix("_text")
    if model_type not in _TYPES:
        raise _uncountable(f"the architecture {quote(given)}; the known ones are {', '.join(sorted(_TYPES))}")
    for key in ("is_encoder_decoder", "add_cross_attention"):
        if config.get(key) or outer.get(key):
            raise _uncountable(f"an architecture with {key}")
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
