"""A job from Megatron-LM's arguments. What they leave out has Megatron's default."""

import re

from delta_operator.api.quoting import quote
from delta_operator.files.documents import UnreadableFile
from delta_operator.importers.draft import Draft, Unknown
from delta_operator.importers.launch import Launch, launch_in
from delta_operator.importers.megatron_layers import expert_layers, split_layers
from delta_operator.importers.source import Source

_REQUIRED = {
    "model.layers": "--num-layers",
    "model.hiddenSize": "--hidden-size",
    "model.attentionHeads": "--num-attention-heads",
    "model.sequenceLength": "--seq-length",
}
_NUMBERS = _REQUIRED | {
    "parallelism.tensor": "--tensor-model-parallel-size",
    "parallelism.pipeline": "--pipeline-model-parallel-size",
    "parallelism.context": "--context-parallel-size",
    "parallelism.expert": "--expert-model-parallel-size",
    "parallelism.expertTensor": "--expert-tensor-parallel-size",
    "model.microBatchSize": "--micro-batch-size",
    "model.ffnSize": "--ffn-hidden-size",
    "model.keyValueHeads": "--num-key-value-heads",  # Megatron-DeepSpeed's name.
    "model.experts": "--num-experts",
}
_SWITCHES = {
    "model.sequenceParallel": "--sequence-parallel",
    "model.distributedOptimizer": "--use-distributed-optimizer",
    "overlapGradientSync": "--overlap-grad-reduce",
}
_LATENT = {
    "model.queryRank": ("--q-lora-rank", None),
    "model.keyValueRank": ("--kv-lora-rank", 32),
    "model.headSize": ("--qk-head-dim", 128),
    "model.rotaryHeadSize": ("--qk-pos-emb-head-dim", 64),
    "model.valueHeadSize": ("--v-head-dim", 128),
}
_VOCABULARIES = {"GPT2BPETokenizer": 50257, "Llama2Tokenizer": 32000, "Llama3Tokenizer": 128256}
_UNCOUNTABLE = re.compile(
    r"--(hybrid-(attention|mlp|override|layer)-.*|is-hybrid-model|mamba-.*|(en|de)coder-num-layers|linear-attention-.*"
    r"|experimental-attention-variant|heterogeneous-layers-.*|moe-latent-size|attention-output-gate|yaml-cfg)"
    r"|.*pretrain_(t5|bert|mamba|hybrid|vlm|retro|ict|vision\w*)\.py"
)
_DEFAULT = "Megatron's default"


def read(source: Source, draft: Draft) -> None:
    """Fill in a draft from a script or an argument list."""
    read_launch(launch_in(source), draft)


def read_launch(launch: Launch, draft: Draft) -> None:
    """Fill in a draft from Megatron's options, wherever they were written."""
    if sign := next(filter(_UNCOUNTABLE.fullmatch, [*launch.options, *launch.programs]), None):
        raise UnreadableFile(
            f"cannot count an architecture with {quote(sign)}; write the job with a measured profile instead"
        )
    draft.remarks.append("From Megatron's arguments, with no variable taken from the environment.")
    if launch.sources or launch.incomplete:
        draft.remarks.append("The script takes settings from elsewhere. They were not read: check that none matters.")
    if launch.switch("--mtp-num-layers"):
        draft.remarks.append("Multi-token prediction is not counted.")
    _gpus(launch, draft)
    for field, option in _NUMBERS.items():
        draft.put(field, launch.number(option), option)
        if field in _REQUIRED:
            draft.put(field, Unknown(f"{option} is missing"))
        elif field in ("parallelism.tensor", "parallelism.pipeline"):
            hidden = Unknown(f"{option} may be among the arguments that the script takes from elsewhere")
            draft.put(field, hidden if launch.incomplete else 1, _DEFAULT)
    draft.assume("model.microBatchSize", 1)
    draft.assume("model.gpu", "H100")
    _shape(launch, draft)
    _vocabulary(launch, draft)
    if draft.values.get("model.experts"):
        _experts(launch, draft)
    _training(launch, draft)
    _distributed_optimizer(launch, draft)
    split_layers(launch, draft)
    draft.divide_batch(launch.number("--global-batch-size") or Unknown("--global-batch-size is missing"))


def _gpus(launch: Launch, draft: Draft) -> None:
    nodes = launch.number("--nnodes") or launch.number("--num-nodes") or int(launch.slurm.get("SLURM_NNODES", 0))
    per_node = launch.number("--nproc-per-node") or launch.number("--num-gpus")
    if "--nproc-per-node" in launch.options:
        nodes = nodes or 1  # As in torchrun.
    per_node = per_node or int(launch.slurm.get("SLURM_GPUS_PER_NODE", 0))
    if isinstance(nodes, Unknown) or isinstance(per_node, Unknown):
        draft.put("gpus", nodes if isinstance(nodes, Unknown) else per_node)
    else:
        missing = Unknown("the file does not say how many GPUs the job has")
        draft.put("gpus", nodes * per_node or missing, f"{nodes} x {per_node} GPUs per node")
    if isinstance(per_node, int) and per_node and draft.count("gpus") % per_node == 0:
        draft.put("gpusPerPod", per_node, "one pod for each node")


def _shape(launch: Launch, draft: Draft) -> None:
    latent = launch.switch("--multi-latent-attention")
    grouped = launch.switch("--group-query-attention")
    if isinstance(latent, Unknown):
        draft.put("model.keyValueRank", latent)
        latent = draft.count("model.keyValueRank") > 0
    if latent:
        for field, (option, default) in _LATENT.items():
            draft.put(field, launch.number(option), option)
            draft.put(field, default, _DEFAULT)
    elif grouped:
        groups = grouped if isinstance(grouped, Unknown) else launch.number("--num-query-groups") or 1
        draft.put("model.keyValueHeads", groups, "--num-query-groups")
    draft.put("model.headSize", launch.number("--kv-channels"), "--kv-channels")
    for option in ("--swiglu", "--quick-geglu"):
        draft.put("model.gatedFfn", launch.switch(option) or None, option)
    _choose(launch, draft, "model.tiedEmbeddings", "--untie-embeddings-and-output-weights", False)
    draft.put("model.tiedEmbeddings", True, _DEFAULT)


def _vocabulary(launch: Launch, draft: Draft) -> None:
    field = "model.vocabularySize"
    for option in ("--padded-vocab-size", "--vocab-size"):
        draft.put(field, launch.number(option), option)
    tokenizer = launch.text("--tokenizer-type") or "GPT2BPETokenizer"
    size = _VOCABULARIES.get(tokenizer) if isinstance(tokenizer, str) else None
    origin = f"assumed, as usual for {tokenizer}; change it with --vocabulary-size"
    draft.put(field, size or Unknown("--vocab-size is missing, and the tokenizer's files are not read"), origin)


def _experts(launch: Launch, draft: Draft) -> None:
    draft.put("model.expertsPerToken", launch.number("--moe-router-topk"), "--moe-router-topk")
    draft.put("model.expertFfnSize", launch.number("--moe-ffn-hidden-size"), "--moe-ffn-hidden-size")
    expert_layers(launch, draft)
    option = "--moe-shared-expert-intermediate-size"
    shared = launch.number(option)
    width = draft.count("model.expertFfnSize", draft.count("model.ffnSize"))
    if isinstance(shared, int):
        uneven = Unknown(f"{option} is no multiple of an expert's width")
        shared = shared // width if width and shared % width == 0 else uneven
    draft.put("model.sharedExperts", shared, f"{option}, in experts")


def _training(launch: Launch, draft: Draft) -> None:
    for field, option in _SWITCHES.items():
        given = launch.switch(option)
        draft.put(field, given, option if given else f"no {option}")
    _choose(launch, draft, "rankOrder", "--use-tp-pp-dp-mapping", "tp-pp-dp")
    _choose(launch, draft, "model.precision", "--fp8-format", "FP8")
    _choose(launch, draft, "model.gradientPrecision", "--accumulate-allreduce-grads-in-fp32", "FP32")
    # Megatron widens gradients only under --bf16, and FP16 ones are as large as BF16 ones.
    for option in ("--grad-reduce-in-bf16", "--fp16"):
        _choose(launch, draft, "model.gradientPrecision", option, "BF16")
    granularity = launch.text("--recompute-granularity")
    recompute = granularity if isinstance(granularity, Unknown) else granularity == "full" or None
    draft.put("model.recompute", recompute, "--recompute-granularity full")


def _distributed_optimizer(launch: Launch, draft: Draft) -> None:
    """The arguments that mean something only beside --use-distributed-optimizer."""
    overlap = "--overlap-param-gather"
    option = "--num-distributed-optimizer-instances"
    instances = launch.number(option) or 1
    if draft.values["model.distributedOptimizer"] is False:
        for ignored, given in {overlap: launch.switch(overlap), option: instances != 1}.items():
            if given:
                draft.remarks.append(f"{ignored} is left out, since the job has no distributed optimizer.")
        return
    _choose(launch, draft, "overlapParameterGather", overlap, True)
    if instances != 1:
        draft.put("model.optimizerInstances", instances, option)


def _choose(launch: Launch, draft: Draft, field: str, option: str, value: object) -> None:
    if given := launch.switch(option):
        draft.put(field, given if isinstance(given, Unknown) else value, option)
