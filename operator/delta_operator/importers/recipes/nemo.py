"""A job from a YAML recipe of NeMo 1 or of its launcher. What it leaves out has NeMo's default."""

from typing import Any

from delta_operator.api.quoting import quote
from delta_operator.files.documents import UnreadableFile, parse
from delta_operator.importers.draft import Draft, Unknown
from delta_operator.importers.expert_layers import layers_of, put_expert_layers, put_shared_experts
from delta_operator.importers.recipes.hydra import References
from delta_operator.importers.recipes.recipe import Recipe, flattened, value_of
from delta_operator.importers.source import Source

_GPT2_VOCABULARY = 50257
_SHARED_WIDTH = "model.moe_shared_expert_intermediate_size"
_REQUIRED = {
    "model.layers": "model.num_layers",
    "model.hiddenSize": "model.hidden_size",
    "model.attentionHeads": "model.num_attention_heads",
}
_NUMBERS = _REQUIRED | {
    "parallelism.tensor": "model.tensor_model_parallel_size",
    "parallelism.pipeline": "model.pipeline_model_parallel_size",
    "parallelism.virtualPipeline": "model.virtual_pipeline_model_parallel_size",
    "parallelism.context": "model.context_parallel_size",
    "parallelism.expert": "model.expert_model_parallel_size",
    "parallelism.expertTensor": "model.expert_tensor_parallel_size",
    "model.microBatchSize": "model.micro_batch_size",
    "model.sequenceLength": "model.data.seq_length",
    "model.ffnSize": "model.ffn_hidden_size",
    "model.keyValueHeads": "model.num_query_groups",
    "model.headSize": "model.kv_channels",
    "model.vocabularySize": "model.override_vocab_size",
}
_GATED = dict.fromkeys(["gelu", "relu", "squared-relu", "openai-gelu"], False) | {
    f"{speed}{name}": True for speed in ("", "fast-") for name in ("geglu", "swiglu", "reglu")
}
_WIDTHS = {"fp32": "FP32", "32": "FP32", "float32": "FP32"} | dict.fromkeys(["bf16", "bfloat16", "fp16", "16"], "BF16")
_HALF_PRECISIONS = dict.fromkeys(["bf16", "bf16-mixed", "bf16-true", "16", "16-mixed", "16-true", "fp16"])
_UNCOUNTABLE = {
    r"model\.(en|de)coder\..*": "an encoder-decoder model",
    r"model\.(bert_\w+|data\.masked_lm_prob|data\.short_seq_prob)": "an encoder",
    r"model\.(hybrid_\w+|mamba_\w+)": "a state-space model",
    r"model\.(retro|chunked_cross_attention)\b.*": "a retrieval model",
    r"model\.(mm_cfg\..*|vision\w*(\..*)?|img_[hw]|unet\w*\..*)": "a vision model",
    r"model\.peft\.peft_scheme": "parameter-efficient tuning",
    r"model\.(multi_latent_attention|kv_lora_rank)": "latent attention in a NeMo recipe",
}
_UNEVEN_STAGES = (
    r"model\.(standalone_embedding_stage|account_for_\w+_in_pipeline_split|num_layers_in_\w+_pipeline_stage"
    r"|(first|last)_pipeline_num_layers)"
)
_APPROXIMATED = {
    r"model\.rampup_batch_size": "the job is planned for its full global batch.",
    r"model\.cpu_offloading": "offloading is not counted.",
    r"model\.window_size": "sliding-window attention is timed as full attention.",
    r"model\.defer_embedding_wgrad_compute": "the passes are counted in the schedule's usual order.",
    r"model\.sharp": "reductions are counted as rings, since circuits have no switch to reduce in.",
    r"model\.fp32_residual_connection": "activations are counted in 16 bits.",
    r"model\.fp8_params": "weights are counted in 16 bits.",
    r"model\.moe_expert_capacity_factor": "tokens are counted as neither dropped nor padded.",
}
_HARMLESS = (
    r"(?!model\.|trainer\.strategy).*|model\.(data|tokenizer|nsys_profile|memory_profile|megatron_timer_kwargs|peft|optim\.sched"
    r"|mcore_customization_config|ub_tp_comm_overlap_cfg)\b.*"
    r"|model\.optim\.(lr|betas|eps|weight_decay|\w*bucket\w*|contiguous_\w+|lock_timeout|nccl_ub|capturable|store_\w+)"
    r"|model\.(\w*(dropout|fusion|fused|ckpt|checkpoint|norm|bias|rotary|tp_comm|p2p_comm|init|cuda_graph|wgrad)\w*"
    r"|(fp8|fsdp|cpu_offloading|native_amp|megatron|mcore|apex|grad|gradient|restore_from|position_embedding)_\w+"
    r"|moe_(aux_loss_coeff|z_loss_coeff|grouped_gemm|token_\w+|pad_\w+|router_(?!topk)\w+|input_jitter_eps)"
    r"|name|seed|precision|(pre|post)_process|max_position_embeddings|make_vocab_size_divisible_by|headscale"
    r"|apply_query_key_layer_scaling|transformer_(engine|block_type)|openai_gelu|attention_type|hysteresis|onnx_safe"
    r"|fp16_lm_cross_entropy|sync_batch_comm|deterministic_mode|gc_interval|reduce_amax|async_grad_allreduce"
    r"|use_(flash_attention|emha|te_rng_tracker)|scale_positional_embedding|seq_len_interpolation_factor"
    r"|enable_megatron_timers|validation_\w+|nccl_communicator_config_path|target|nemo_version)"
)


def is_recipe(document: dict[str, Any]) -> bool:
    """Whether a document has NeMo's trainer and model, or a model with the names that only NeMo uses."""
    document = _unwrapped(document)
    model = document.get("model")
    if not isinstance(model, dict):
        return False
    trainer = document.get("trainer")
    return "encoder_seq_length" in model or (isinstance(trainer, dict) and bool({"num_nodes", "devices"} & {*trainer}))


def read(source: Source, draft: Draft) -> None:
    """Fill in a draft from a recipe's text. The script's arguments are Hydra's overrides."""
    document = _unwrapped(parse(source.text.encode())[0])
    settings = dict(flattened(document)) | dict(map(_override, source.arguments))
    recipe = Recipe(settings, References(settings, source.environment).resolve)
    recipe.refuse(_UNCOUNTABLE)
    draft.remarks.append("From a NeMo recipe.")
    _warn_of_includes(document.get("defaults"), draft)
    _gpus(recipe, draft)
    for field, name in _NUMBERS.items():
        draft.put(field, recipe.number(name), name)
    for field, name in _REQUIRED.items():
        draft.put(field, Unknown(f"{name} is missing"))
    draft.put("parallelism.tensor", 1, "NeMo's default")
    draft.put("parallelism.pipeline", 1, "NeMo's default")
    draft.assume("model.microBatchSize", 1)
    draft.assume("model.gpu", "H100")
    _shape(recipe, draft)
    _experts(recipe, draft)
    _training(recipe, draft)
    _recomputation(recipe, draft)
    _sharding(recipe, draft)
    _optimizer(recipe, draft)
    draft.divide_batch(recipe.number("model.global_batch_size") or Unknown("model.global_batch_size is missing"))
    recipe.warn_of(draft, _APPROXIMATED)
    recipe.warn_of_the_rest(draft, _HARMLESS)


def _unwrapped(document: dict[str, Any]) -> dict[str, Any]:
    """The launcher's whole configuration has the recipe under `training`."""
    inner = document.get("training")
    return inner if isinstance(inner, dict) and "model" in inner and "model" not in document else document


def _override(argument: str) -> tuple[str, Any]:
    name, equals, value = argument.lstrip("+").partition("=")
    if not equals or name.startswith("-"):
        raise UnreadableFile(f"the argument {quote(argument)} must be an override, such as trainer.num_nodes=4")
    return name.removeprefix("training."), value if "${" in value else value_of(value)


def _warn_of_includes(defaults: object, draft: Draft) -> None:
    """The launcher's recipes include the tuning of tensor-parallel kernels, which never leave a block."""
    for entry in defaults if isinstance(defaults, list) else ():
        if entry not in ("_self_", {}) and "tp_overlap" not in str(entry):
            draft.warn(f"defaults: {quote(entry)} is another file, which was not read.")


def _gpus(recipe: Recipe, draft: Draft) -> None:
    nodes = recipe.number("trainer.num_nodes")
    listed = recipe.get("trainer.devices")
    devices = len(listed) if isinstance(listed, list) else recipe.number("trainer.devices")
    for name, value in {"trainer.num_nodes": nodes, "trainer.devices": devices}.items():
        if not isinstance(value, int):
            draft.put("gpus", value or Unknown(f"{name} is missing"))
    if isinstance(nodes, int) and isinstance(devices, int):
        draft.put("gpus", nodes * devices, f"{nodes} x {devices} GPUs per node")
    if isinstance(devices, int) and devices and draft.count("gpus") % devices == 0:
        draft.put("gpusPerPod", devices, "one pod for each node")


def _shape(recipe: Recipe, draft: Draft) -> None:
    length = "model.encoder_seq_length"
    draft.put("model.sequenceLength", recipe.number(length) or Unknown(f"{length} is missing"), length)
    draft.put("model.gatedFfn", recipe.choice("model.activation", _GATED, "gelu"), "model.activation")
    # Unlike Megatron's --swiglu, a gate does not narrow the network.
    draft.put("model.ffnSize", 4 * draft.count("model.hiddenSize") or None, "NeMo's default")
    tied = "model.share_embeddings_and_output_weights"
    draft.put("model.tiedEmbeddings", recipe.switch(tied, True), tied)
    if recipe.text("model.attention_type") == "multiquery":
        draft.put("model.keyValueHeads", 1, "model.attention_type")
    for name in recipe.in_use(_UNEVEN_STAGES):
        draft.put("model.layersPerStage", Unknown(f"{name} splits the layers unevenly"))
    if recipe.get("model.tokenizer.type") == "GPT2BPETokenizer" and recipe.get("model.tokenizer.library") == "megatron":
        draft.assume("model.vocabularySize", _GPT2_VOCABULARY, "as usual for GPT2BPETokenizer")
    draft.put("model.vocabularySize", Unknown("the recipe leaves the vocabulary to its tokenizer, which is not read"))


def _experts(recipe: Recipe, draft: Draft) -> None:
    draft.put("model.experts", recipe.number("model.num_moe_experts", 0) or None, "model.num_moe_experts")
    per_token = recipe.number("model.moe_router_topk", 0)
    width = recipe.number("model.moe_ffn_hidden_size")
    interval = recipe.count("model.moe_layer_freq", 1)
    shared = recipe.number(_SHARED_WIDTH, 0)
    if not draft.values.get("model.experts"):
        return
    draft.put("model.expertsPerToken", per_token, "model.moe_router_topk")
    draft.put("model.expertFfnSize", width, "model.moe_ffn_hidden_size")
    put_expert_layers(draft, [index % interval == 0 for index in layers_of(draft)], "model.moe_layer_freq")
    put_shared_experts(draft, shared or None, _SHARED_WIDTH)


def _training(recipe: Recipe, draft: Draft) -> None:
    recipe.choice("trainer.precision", _HALF_PRECISIONS, "bf16")
    if recipe.count("trainer.accumulate_grad_batches", 1) != 1:
        raise UnreadableFile("trainer.accumulate_grad_batches must be 1, since NeMo accumulates by the global batch")
    draft.put("model.sequenceParallel", recipe.switch("model.sequence_parallel"), "model.sequence_parallel")
    if recipe.switch("model.fp8"):
        draft.put("model.precision", "FP8", "model.fp8")
    if recipe.switch("model.use_tp_pp_dp_mapping"):
        draft.put("rankOrder", "tp-pp-dp", "model.use_tp_pp_dp_mapping")


def _recomputation(recipe: Recipe, draft: Draft) -> None:
    granularity = "model.activations_checkpoint_granularity"
    extent = recipe.choice(granularity, {each: each for each in ("full", "selective", "none")}, "none")
    method = recipe.text("model.activations_checkpoint_method")
    if extent == "selective":
        draft.assume("model.recompute", False, f"since {granularity} selective recomputes only a part")
    elif extent == "none" and method:
        draft.assume("model.recompute", False, f"since {granularity} is not set, which only early releases did without")
    if extent != "full":
        return
    draft.put("model.recompute", True, granularity)
    partial = recipe.in_use(r"model\.(num_micro_batches_with_partial_\w+|activations_checkpoint_layers_per_pipeline)")
    if method == "block":
        partial.append("model.activations_checkpoint_method")
    if partial and draft.values["model.recompute"]:
        draft.warn(f"{', '.join(partial)}: all layers are counted as recomputed, though only some may be.")


def _sharding(recipe: Recipe, draft: Draft) -> None:
    if not recipe.switch("model.fsdp"):
        return
    within_a_node = recipe.choice("model.fsdp_sharding_strategy", {"full": False, "hybrid": True}, "full")
    if within_a_node:
        draft.put("parallelism.shard", Unknown("model.fsdp_sharding_strategy hybrid does not give the groups' size"))
    draft.put("parallelism.shard", draft.data_parallel() or 1, "model.fsdp, over all data-parallel ranks")
    width = "model.fsdp_grad_reduce_dtype"
    draft.put("model.gradientPrecision", recipe.choice(width, _WIDTHS, "32"), width)


def _optimizer(recipe: Recipe, draft: Draft) -> None:
    name = recipe.text("model.optim.name", "fused_adam")
    distributed = name in ("distributed_fused_adam", "mcore_distributed_optim")
    if not distributed and name not in ("fused_adam", "adam", "adamw"):
        draft.warn(f"model.optim.name: {quote(name)} is counted as Adam, with no distributed state.")
    draft.put("model.distributedOptimizer", distributed, "model.optim.name")
    # Apex's optimizer overlaps unless it is told not to, and reduces in the type of its own state.
    overlap = recipe.switch("model.optim.overlap_grad_sync", name == "distributed_fused_adam")
    draft.put("overlapGradientSync", overlap, "model.optim.overlap_grad_sync, or the optimizer's default")
    gather = "model.optim.overlap_param_sync"
    if (
        recipe.switch(gather)
        and draft.values["model.distributedOptimizer"]
        and draft.count("parallelism.shard", 1) == 1
    ):
        draft.put("overlapParameterGather", True, gather)
    for width in recipe.in_use(r"model\.optim\.grad_sync_dtype") + recipe.in_use(r"model\.optim\.dtype"):
        draft.put("model.gradientPrecision", recipe.choice(width, _WIDTHS, "fp32"), width)
