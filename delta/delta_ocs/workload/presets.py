"""The shapes of well-known models, from their published configurations."""

from delta_ocs.workload.shape import Shape


def _llama(layers: int, hidden_size: int, attention_heads: int, ffn_size: int) -> Shape:
    return Shape(
        layers=layers,
        hidden_size=hidden_size,
        attention_heads=attention_heads,
        key_value_heads=8,
        ffn_size=ffn_size,
        gated_ffn=True,
        vocabulary_size=128256,
    )


PRESETS = {
    "megatron-177b": Shape(layers=96, hidden_size=12288, attention_heads=96, vocabulary_size=131072),
    "megatron-462b": Shape(layers=112, hidden_size=18432, attention_heads=144, vocabulary_size=131072),
    "mixtral-8x22b": Shape(
        layers=56,
        hidden_size=6144,
        attention_heads=48,
        key_value_heads=8,
        ffn_size=16384,
        gated_ffn=True,
        vocabulary_size=32000,
        experts=8,
        experts_per_token=2,
    ),
    "deepseek-671b": Shape(
        layers=61,
        hidden_size=7168,
        attention_heads=128,
        head_size=128,
        ffn_size=18432,
        gated_ffn=True,
        vocabulary_size=129280,
        experts=256,
        experts_per_token=8,
        expert_ffn_size=2048,
        shared_experts=1,
        dense_layers=3,
        key_value_rank=512,
        query_rank=1536,
        rotary_head_size=64,
    ),
    "llama-3.1-8b": _llama(32, 4096, 32, 14336),
    "llama-3.1-70b": _llama(80, 8192, 64, 28672),
    "llama-3.1-405b": _llama(126, 16384, 128, 53248),
}
