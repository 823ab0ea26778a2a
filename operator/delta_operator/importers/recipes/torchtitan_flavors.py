"""The shapes that torchtitan's recipes name by model and flavor, as fields of a job's model."""

import re

from delta_operator.api.quoting import quote
from delta_operator.files.documents import UnreadableFile

_COLUMNS = ("layers", "hiddenSize", "attentionHeads", "keyValueHeads", "ffnSize", "vocabularySize")
_EXPERT_COLUMNS = ("experts", "expertsPerToken", "expertFfnSize", "sharedExperts", "denseLayers")
_TIED = {"tiedEmbeddings": True}
_LATENT = {"keyValueRank": 512, "headSize": 128, "rotaryHeadSize": 64, "valueHeadSize": 128}
_ALTERNATING = {"expertLayerInterval": 2}
# These endings choose an attention kernel or a position encoding, and leave the shape alone.
_KERNEL = re.compile(r"_(flex|varlen|irope)(_attn)?$")


def _shape(*sizes: int) -> dict[str, int]:
    return dict(zip((*_COLUMNS, *_EXPERT_COLUMNS), sizes))


_IN_EVERY_FLAVOR = {"deepseek_v3": _LATENT, "qwen3": {"headSize": 128}, "gpt_oss": {"headSize": 64}}
_FLAVORS = {
    "llama2": {
        "7B": _shape(32, 4096, 32, 32, 11008, 32000),
        "13B": _shape(40, 5120, 40, 40, 13824, 32000),
        "26B": _shape(80, 5120, 40, 40, 13824, 32000),
        "70B": _shape(80, 8192, 64, 8, 28672, 32000),
    },
    "llama3": {
        "debugmodel": _shape(6, 256, 16, 16, 768, 2048),
        "8B": _shape(32, 4096, 32, 8, 14336, 128256),
        "70B": _shape(80, 8192, 64, 8, 28672, 128256),
        "405B": _shape(126, 16384, 128, 8, 53248, 128256),
    },
    "llama4": {
        "debugmodel": _shape(6, 256, 16, 16, 768, 2048, 8, 1, 512, 1, 1) | _ALTERNATING,
        "17bx16e": _shape(48, 5120, 40, 8, 16384, 202048, 16, 1, 8192, 1),
        "17bx128e": _shape(48, 5120, 40, 8, 16384, 202048, 128, 1, 8192, 1, 1) | _ALTERNATING,
    },
    "deepseek_v3": {
        "debugmodel": _shape(6, 256, 16, 16, 1024, 2048, 8, 3, 256, 2, 1),
        "16B": _shape(27, 2048, 16, 16, 10944, 102400, 64, 6, 1408, 2, 1),
        "236B": _shape(60, 5120, 128, 128, 12288, 102400, 160, 6, 1536, 2, 1) | {"queryRank": 1536},
        "671B": _shape(61, 7168, 128, 128, 18432, 129280, 256, 8, 2048, 1, 3) | {"queryRank": 1536},
    },
    "qwen3": {
        "debugmodel": _shape(8, 256, 16, 8, 3072, 2048) | _TIED,
        "debugmodel_moe": _shape(8, 256, 16, 8, 3072, 2048, 64, 8, 768),
        "0.6B": _shape(28, 1024, 16, 8, 3072, 151936) | _TIED,
        "1.7B": _shape(28, 2048, 16, 8, 6144, 151936) | _TIED,
        "4B": _shape(36, 2560, 32, 8, 9728, 151936) | _TIED,
        "8B": _shape(36, 4096, 32, 8, 12288, 151936),
        "14B": _shape(40, 5120, 40, 8, 17408, 151936),
        "32B": _shape(64, 5120, 64, 8, 25600, 151936),
        "30B-A3B": _shape(48, 2048, 32, 4, 6144, 151936, 128, 8, 768),
        "235B-A22B": _shape(94, 4096, 64, 4, 12288, 151936, 128, 8, 1536),
    },
    "gpt_oss": {
        "debugmodel": _shape(4, 256, 64, 8, 2880, 201088, 8, 4),
        "20b": _shape(24, 2880, 64, 8, 2880, 201088, 32, 4),
        "120b": _shape(36, 2880, 64, 8, 2880, 201088, 128, 4),
    },
}


def shape_of(name: str, flavor: str) -> dict[str, int]:
    """Raises UnreadableFile for a model or a flavor that is not listed."""
    advice = "give its shape with --layers, --hidden-size, --attention-heads, --vocabulary-size and --set"
    if name not in _FLAVORS:
        raise UnreadableFile(f"model.name {quote(name)} is none of torchtitan's {', '.join(_FLAVORS)}; {advice}")
    shape = _FLAVORS[name].get(_KERNEL.sub("", flavor))
    if shape is None:
        raise UnreadableFile(f"model.flavor {quote(flavor)} is none of {name}'s {', '.join(_FLAVORS[name])}; {advice}")
    return shape | _IN_EVERY_FLAVOR.get(name, {}) | {"gatedFfn": True}
