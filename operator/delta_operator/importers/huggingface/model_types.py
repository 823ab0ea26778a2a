"""The model types whose layers a Shape describes, with what transformers gives a field that a config leaves out."""

from typing import Any

_COLUMNS = (
    "num_hidden_layers",
    "hidden_size",
    "num_attention_heads",
    "vocab_size",
    "intermediate_size",
    "num_key_value_heads",
    "head_dim",
)
_EXPERT_COLUMNS = ("num_experts", "num_experts_per_tok", "moe_intermediate_size", "n_shared_experts")
_TIED = {"tie_word_embeddings": True}
_LATENT = {"kv_lora_rank": 512, "q_lora_rank": 1536, "qk_nope_head_dim": 128, "qk_rope_head_dim": 64, "v_head_dim": 128}


def _sizes(*sizes: int) -> dict[str, Any]:
    """A size that is left off follows from the others."""
    return {"tie_word_embeddings": False, **dict(zip(_COLUMNS, sizes))}


def _experts(*sizes: int) -> dict[str, int]:
    return dict(zip(_EXPERT_COLUMNS, sizes))


_DEEPSEEK_V3 = _sizes(61, 7168, 128, 129280, 18432) | _experts(256, 8, 2048, 1) | _LATENT | {"first_k_dense_replace": 3}

DEFAULTS = {
    "gpt2": _sizes(12, 768, 12, 50257) | _TIED | {"n_positions": 1024},
    "gptj": _sizes(28, 4096, 16, 50400),
    "gpt_neox": _sizes(44, 6144, 64, 50432, 24576),
    "phi": _sizes(24, 2048, 32, 51200, 8192),
    "phi3": _sizes(32, 3072, 32, 32064, 8192),
    "llama": _sizes(32, 4096, 32, 32000, 11008),
    "granite": _sizes(32, 4096, 32, 32000, 11008),
    "olmo": _sizes(32, 4096, 32, 50304, 11008),
    "olmo2": _sizes(32, 4096, 32, 50304, 11008),
    "mistral": _sizes(32, 4096, 32, 32000, 14336, 8),
    "qwen2": _sizes(32, 4096, 32, 151936, 22016, 32),
    "qwen2_vl": _sizes(80, 8192, 64, 152064, 29568, 8),
    "qwen2_5_vl": _sizes(80, 8192, 64, 152064, 29568, 8),
    "qwen3": _sizes(32, 4096, 32, 151936, 22016, 32, 128),
    "qwen3_vl": _sizes(32, 4096, 32, 151936, 22016, 32, 128),
    "gemma": _sizes(28, 3072, 16, 256000, 24576, 16, 256) | _TIED,
    "gemma2": _sizes(26, 2304, 8, 256000, 9216, 4, 256) | _TIED,
    "gemma3": _sizes(26, 2304, 8, 262208, 9216, 4, 256) | _TIED,
    "mixtral": _sizes(32, 4096, 32, 32000, 14336, 8) | _experts(8, 2),
    "olmoe": _sizes(16, 2048, 16, 50304, 2048) | _experts(64, 8),
    "gpt_oss": _sizes(36, 2880, 64, 201088, 2880, 8, 64) | _experts(128, 4),
    "qwen2_moe": _sizes(24, 2048, 16, 151936, 5632, 16)
    | _experts(60, 4, 1408)
    | {"shared_expert_intermediate_size": 5632},
    "qwen3_moe": _sizes(24, 2048, 32, 151936, 6144, 4) | _experts(128, 8, 768),
    "qwen3_vl_moe": _sizes(24, 2048, 16, 151936, 5632, 16) | _experts(60, 4, 1408),
    "glm4_moe": _sizes(46, 4096, 96, 151552, 10944, 8) | _experts(128, 8, 1408, 1) | {"first_k_dense_replace": 1},
    "llama4": _sizes(48, 5120, 40, 202048, 8192, 8, 128) | _experts(16, 1) | {"intermediate_size_mlp": 16384},
    "deepseek_v2": _sizes(32, 4096, 32, 102400, 11008)
    | _LATENT
    | {"num_experts": 64, "moe_intermediate_size": 1407, "n_shared_experts": 2},
    "deepseek_v3": _DEEPSEEK_V3,
    "kimi_k2": _DEEPSEEK_V3,
}
UNGATED = ("gpt2", "gptj", "gpt_neox", "phi")

OTHER_ARCHITECTURES = {
    "state-space layers": (
        r".*(mamba|jamba|zamba|bamba|rwkv|xlstm|recurrent|hybrid|hyena).*|nemotron_h.*|falcon_h1|lfm2.*|plamo2",
        r"(mamba|ssm|hybrid)_.*|state_size|conv_(kernel|L_cache)|layers_block_type",
    ),
    "linear attention": (r"qwen3_(next|5).*|kimi_linear|minimax(_text_01|_m1)?", r"linear_(attn|num|key|conv)_.*"),
    "an encoder": (
        r".*(bert|bart|t5|whisper|electra|clip|siglip).*|vit.*|marian|pegasus.*",
        r"is_encoder_decoder|add_cross_attention|cross_attention_layers|(num_)?(en|de)coder_layers",
    ),
    "experts in its attention": (r"jetmoe", r"moa_num_experts"),
    "layers of several shapes": (r"nemotron-nas|deci.*|openelm", r"block_configs|hidden_size_per_layer_input"),
}
"""What no Shape describes, with patterns for the types that have it and for the fields that give it away."""
