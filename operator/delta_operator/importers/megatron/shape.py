"""The model's shape from Megatron's options: its sizes, attention, vocabulary and experts."""

from delta_operator.api.quoting import quote
from delta_operator.files.documents import UnreadableFile
from delta_operator.importers.draft import Draft, Unknown
from delta_operator.importers.expert_layers import layers_of, put_expert_layers, put_shared_experts
from delta_operator.importers.megatron.launch import Launch
from delta_operator.importers.megatron.layers import expert_layers
from delta_operator.importers.megatron.values import DEFAULT, items, name_given, put_if_given, put_number

_REQUIRED = {
    "model.layers": ("--num-layers",),
    "model.hiddenSize": ("--hidden-size",),
    "model.attentionHeads": ("--num-attention-heads",),
    "model.sequenceLength": ("--seq-length", "--encoder-seq-length"),
}
# Pai-Megatron-Patch's names come first, since its logs also hold Megatron's unused defaults.
_LATENT = {
    "model.queryRank": (("--q-lora-rank",), None),
    "model.keyValueRank": (("--kv-lora-rank",), 32),
    "model.headSize": (("--qk-nope-head-dim", "--qk-head-dim"), 128),
    "model.rotaryHeadSize": (("--qk-rope-head-dim", "--qk-pos-emb-head-dim"), 64),
    "model.valueHeadSize": (("--v-head-dim",), 128),
}
_KEY_VALUE_HEADS = ("--num-key-value-heads", "--num-attention-heads-kv", "--n-head-kv")
_VOCABULARIES = {"GPT2BPETokenizer": 50257, "Llama2Tokenizer": 32000, "Llama3Tokenizer": 128256}
_TOKENIZER_FILES = ("--tokenizer-model", "--tokenizer-name-or-path")
_MEGATRONS_EXPERTS = {"--moe-router-topk", "--expert-model-parallel-size", "--moe-layer-freq", "--moe-ffn-hidden-size"}
_DEEPSPEEDS_EXPERTS = {"--deepspeed", "--expert-interval", "--topk", "--moe-expert-parallel-size", "--mlp-type"}


def read_shape(launch: Launch, draft: Draft) -> None:
    """Set the fields that decide the parameter count, and how the experts are split."""
    for field, names in _REQUIRED.items():
        put_number(launch, draft, field, *names)
        draft.put(field, Unknown(f"{names[0]} is missing"))
    _attention(launch, draft)
    _feed_forward(launch, draft)
    put_if_given(
        launch, draft, "model.tiedEmbeddings", False, "--untie-embeddings-and-output-weights", "--no-tie-embed-logits"
    )
    draft.put("model.tiedEmbeddings", True, DEFAULT)
    _vocabulary(launch, draft)
    _experts(launch, draft)


def _attention(launch: Launch, draft: Draft) -> None:
    latent = launch.switch(name_given(launch, "--multi-latent-attention", "--qk-nope-head-dim"))
    grouped = launch.switch("--group-query-attention")
    if isinstance(latent, Unknown):
        draft.put("model.keyValueRank", latent)
        latent = draft.count("model.keyValueRank") > 0
    if latent:
        for field, (names, default) in _LATENT.items():
            put_number(launch, draft, field, *names)
            draft.put(field, default, DEFAULT)
        return
    put_number(launch, draft, "model.keyValueHeads", *_KEY_VALUE_HEADS)
    if grouped:
        groups = grouped if isinstance(grouped, Unknown) else launch.number("--num-query-groups") or 1
        draft.put("model.keyValueHeads", groups, "--num-query-groups")
    if launch.text("--attention-head-type") == "multiquery":
        draft.put("model.keyValueHeads", 1, "--attention-head-type multiquery")
    put_number(launch, draft, "model.headSize", "--kv-channels")


def _feed_forward(launch: Launch, draft: Draft) -> None:
    put_number(launch, draft, "model.ffnSize", "--ffn-hidden-size", "--intermediate-size")
    gate = name_given(launch, "--swiglu", "--quick-geglu", "--glu-activation", "--gated-linear-unit")
    put_if_given(launch, draft, "model.gatedFfn", True, gate)
    if gate != "--swiglu":  # Only that one narrows the network to make up for its third matrix.
        draft.put("model.ffnSize", 4 * draft.count("model.hiddenSize") or None, DEFAULT)


def _vocabulary(launch: Launch, draft: Draft) -> None:
    field = "model.vocabularySize"
    for option in ("--padded-vocab-size", "--pad-vocab-size-to"):
        if items(launch, option) != ["0"]:
            put_number(launch, draft, field, option)
    size = launch.number("--vocab-size")
    extra = launch.number("--extra-vocab-size")
    if isinstance(size, int) and isinstance(extra, int):
        draft.put(field, size + extra, "--vocab-size and --extra-vocab-size")
    draft.put(field, size, "--vocab-size")

    # What is left is a guess by the tokenizer's type, which holds only for one that has a usual size.
    option = name_given(launch, "--patch-tokenizer-type", "--tokenizer-type", *_TOKENIZER_FILES)
    tokenizer = launch.text(option) or "GPT2BPETokenizer"
    is_patched = option == "--patch-tokenizer-type" and option in launch.options
    if isinstance(tokenizer, str) and tokenizer in _VOCABULARIES and not is_patched:
        draft.assume(field, _VOCABULARIES[tokenizer], f"as usual for {tokenizer}, whose files are not read")
    else:
        named = f"{option} {quote(tokenizer)}" if isinstance(tokenizer, str) else option
        draft.put(field, Unknown(f"--vocab-size is missing, and the files of {named} are not read"))


def _experts(launch: Launch, draft: Draft) -> None:
    option = name_given(launch, "--num-experts-switch", "--num-experts", "--num-moe-experts")
    draft.put("model.experts", _expert_count(launch, option), option)
    has_experts = bool(draft.values.get("model.experts"))
    if has_experts or not launch.from_log:
        put_number(launch, draft, "parallelism.expert", "--expert-model-parallel-size")
        put_number(launch, draft, "parallelism.expertTensor", "--expert-tensor-parallel-size")
    if not has_experts:
        return
    put_number(launch, draft, "parallelism.expert", "--moe-expert-parallel-size")
    if option == "--num-experts-switch" and option in launch.options:
        draft.put("model.expertsPerToken", 1, option)
    elif _MEGATRONS_EXPERTS.isdisjoint(launch.options) and not _DEEPSPEEDS_EXPERTS.isdisjoint(launch.options):
        _deepspeeds_experts(launch, draft)
    else:
        _megatrons_experts(launch, draft)


def _expert_count(launch: Launch, option: str) -> int | Unknown | None:
    """Megatron-DeepSpeed takes a count for each layer with experts, and 1 for a dense model."""
    counts = set(items(launch, option))
    if not counts or not all(count.isascii() and count.isdigit() and len(count) < 10 for count in counts):
        return launch.number(option)
    if len(counts) > 1:
        raise UnreadableFile(
            f"cannot count {option} with different numbers for the layers; "
            "write the job with a measured profile instead"
        )
    count = int(counts.pop())
    return count if count > 1 else None


def _megatrons_experts(launch: Launch, draft: Draft) -> None:
    if launch.switch("--expert-parallel"):  # Before it had a size, the group was all data-parallel ranks.
        draft.put("parallelism.expert", draft.data_parallel() or None, "--expert-parallel")
    if launch.switch("--moe"):  # Pai-Megatron-Patch's own layer.
        put_number(launch, draft, "model.expertsPerToken", "--moe-topk")
    put_number(launch, draft, "model.expertsPerToken", "--moe-router-topk", "--moe-topk", "--topk")
    put_number(launch, draft, "model.expertFfnSize", "--moe-ffn-hidden-size")
    if "--expert-interval" in launch.options and not launch.from_log:
        _every_nth_layer(launch, draft)
    else:
        expert_layers(launch, draft)

    option = name_given(launch, "--moe-shared-expert-intermediate-size", "--shared-moe-ffn-hidden-size")
    put_shared_experts(draft, launch.number(option), option)
    put_number(launch, draft, "model.sharedExperts", "--num-shared-experts")


def _deepspeeds_experts(launch: Launch, draft: Draft) -> None:
    """Its defaults are not Megatron's: one expert for a token, in every second layer, whole on each tensor rank."""
    put_number(launch, draft, "model.expertsPerToken", "--topk")
    draft.put("model.expertsPerToken", 1, "Megatron-DeepSpeed's default")
    _every_nth_layer(launch, draft)
    kind = launch.text("--mlp-type")
    if isinstance(kind, Unknown) or kind == "residual":
        draft.put("model.sharedExperts", kind if isinstance(kind, Unknown) else 1, "--mlp-type residual")
    option = "--enable-expert-tensor-parallelism"
    is_split = launch.switch(option)
    if draft.count("parallelism.tensor") > 1 and is_split is not True:
        draft.put("parallelism.expertTensor", is_split or 1, f"no {option}")


def _every_nth_layer(launch: Launch, draft: Draft) -> None:
    """The last layer of each interval has the experts, where --moe-layer-freq gives them to the first."""
    option = "--expert-interval"
    interval = launch.number(option) or 2
    if isinstance(interval, Unknown):
        draft.put("model.expertLayerInterval", interval)
        return
    origin = option if option in launch.options else f"the default of {option}"
    put_expert_layers(draft, [(index + 1) % interval == 0 for index in layers_of(draft)], origin)
