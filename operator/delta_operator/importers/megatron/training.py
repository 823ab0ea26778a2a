"""How Megatron's options have the model trained: the schedule, the precision and what is recomputed."""

from delta_operator.importers.draft import Draft, Unknown
from delta_operator.importers.megatron.deepspeed import Engine
from delta_operator.importers.megatron.launch import Launch
from delta_operator.importers.megatron.values import items, name_given, put_if_given

_GRADIENTS = "model.gradientPrecision"
_RECOMPUTE = "model.recompute"
_HALF = ("bf16", "fp16", "torch.bfloat16", "torch.float16")


def read_schedule(launch: Launch, draft: Draft) -> None:
    """The forks' schedules. Megatron's own two follow from the number of chunks."""
    if draft.count("parallelism.pipeline") == 1 or "scheduleTable" in draft.values:
        return
    if launch.switch("--enable-1f1b-v"):
        draft.put("schedule", Unknown("--enable-1f1b-v is none of the named schedules"))
    if launch.switch("--zero-bubble-v-schedule"):
        option = "--zero-bubble-v-schedule-mem-setup"
        if launch.text(option) not in (None, "zb"):
            draft.put("schedule", Unknown(f"{option} makes none of the named schedules unless it is zb"))
        put_if_given(launch, draft, "schedule", "ZBVZeroBubble", "--zero-bubble-v-schedule")
    if "--schedules-method" in launch.options:  # MindSpeed's.
        is_dual = launch.text("--schedules-method") == "dualpipev"
        unnamed = Unknown("--schedules-method makes none of the named schedules unless it is dualpipev")
        draft.put("schedule", "DualPipeV" if is_dual else unnamed, "--schedules-method")
    option = name_given(launch, "--enable-zero-bubble", "--enable-zbh1-pipeline")
    given = launch.switch(option)
    if isinstance(given, Unknown):
        draft.put("schedule", given)
    elif given:
        draft.assume("schedule", "InterleavedZeroBubble", f"as the nearest to {option}")


def read_precision(launch: Launch, engine: Engine | None, draft: Draft) -> None:
    """The precision of the matrix products, and that of the gradients on the network."""
    put_if_given(launch, draft, "model.precision", "FP8", "--fp8-format", "--fp8", "--fp8-hybrid", "--fp8-e4m3")
    fp4 = name_given(launch, "--fp4-format", "--fp4")
    if launch.switch(fp4):
        draft.assume("model.precision", "FP8", f"as the nearest to {fp4}")

    is_half = bool(launch.switch("--bf16") or launch.switch("--fp16") or (engine and engine.is_half_precision))
    if not is_half and not launch.incomplete:
        draft.warn("With neither --bf16 nor --fp16, Megatron trains in FP32. Times and sizes are counted for 16 bits.")

    put_if_given(launch, draft, _GRADIENTS, "FP32", "--fp32-allreduce")
    if engine and is_half:
        # DeepSpeed reduces the gradients itself, so Megatron's options for that have no effect.
        key = "communication_data_type"
        if written := engine.setting(key):
            draft.put(_GRADIENTS, "FP32" if written == "fp32" else "BF16", f"{key} in {engine.name}")
        draft.assume(_GRADIENTS, "BF16", f"as DeepSpeed has no {key} to widen them")
    for option in ("--megatron-fsdp-grad-comm-dtype", "--main-grads-dtype"):
        if launch.text(option) in _HALF:
            draft.put(_GRADIENTS, "BF16", option)
    put_if_given(launch, draft, _GRADIENTS, "FP32", "--accumulate-allreduce-grads-in-fp32")
    # Megatron widens gradients only under --bf16, and FP16 ones are as large as BF16 ones.
    put_if_given(launch, draft, _GRADIENTS, "BF16", "--grad-reduce-in-bf16", "--fp16")


def read_recomputation(launch: Launch, draft: Draft) -> None:
    """Whether whole layers are run again. It has had three spellings."""
    granularity = launch.text("--recompute-granularity")
    if launch.switch("--recompute-activations") is True:
        granularity = "selective"  # It overrides the other option.
    if isinstance(granularity, Unknown):
        draft.put(_RECOMPUTE, granularity)
    elif granularity == "full":
        _whole_layers(launch, draft, "--recompute-granularity full", "--recompute-method", "--recompute-num-layers")
    put_if_given(launch, draft, _RECOMPUTE, True, "--checkpoint-activations")
    method = "--activations-checkpoint-method"
    given = launch.switch(method)
    if isinstance(given, Unknown):
        draft.put(_RECOMPUTE, given)
    elif given:
        _whole_layers(launch, draft, method, method, "--activations-checkpoint-num-layers")


def _whole_layers(launch: Launch, draft: Draft, origin: str, method: str, count_option: str) -> None:
    """The block method recomputes only so many layers of each chunk, and a job recomputes all or none."""
    if items(launch, method)[:1] != ["block"]:
        draft.put(_RECOMPUTE, True, origin)
        return
    count = 0 if launch.text(count_option) == "0" else launch.number(count_option) or 1
    if isinstance(count, Unknown):
        draft.put(_RECOMPUTE, count)
        return
    chunks = draft.count("parallelism.pipeline") * draft.count("parallelism.virtualPipeline", 1)
    layers = draft.count("model.layers") // (chunks or 1)
    if count >= layers:
        draft.put(_RECOMPUTE, True, origin)
    else:
        reason = f"as the nearest to {method} block, which recomputes {count} of {layers} layers"
        draft.assume(_RECOMPUTE, 2 * count >= layers, reason)
