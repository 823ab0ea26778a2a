"""A job from Megatron-LM's arguments. What they leave out has Megatron's default."""

from delta_operator.files.documents import UnreadableFile
from delta_operator.importers.draft import Draft, Unknown
from delta_operator.importers.gpu_types import put_gpu_type
from delta_operator.importers.megatron.catalogue import refuse_uncountable, warn_of_the_rest
from delta_operator.importers.megatron.deepspeed import Engine, engine_of
from delta_operator.importers.megatron.launch import Launch, launch_in
from delta_operator.importers.megatron.layers import split_layers
from delta_operator.importers.megatron.shape import read_shape
from delta_operator.importers.megatron.sharding import read_sharding
from delta_operator.importers.megatron.training import read_precision, read_recomputation, read_schedule
from delta_operator.importers.megatron.values import DEFAULT, name_given, put_if_given, put_number
from delta_operator.importers.source import Source

_MODEL_SPLITS = {
    "parallelism.tensor": ("--tensor-model-parallel-size", "--model-parallel-size"),
    "parallelism.pipeline": ("--pipeline-model-parallel-size", "--pipe-parallel-size"),
}


def read_script(source: Source, draft: Draft) -> None:
    """Fill in a draft from a script or an argument list."""
    read_launch(launch_in(source), draft)


def read_launch(launch: Launch, draft: Draft) -> None:
    """Fill in a draft from Megatron's options, wherever they were written."""
    refuse_uncountable(launch)
    draft.remarks.append("From Megatron's arguments.")
    for warning in launch.warnings:
        draft.warn(warning)
    if launch.incomplete:
        draft.warn("The script takes settings from elsewhere. They were not read: check that none matters.")
    engine = engine_of(launch, draft)

    # Each step may count with the fields of those before it.
    _gpus(launch, draft)
    put_gpu_type(launch.gpu_type, draft)
    _parallelism(launch, draft)
    read_shape(launch, draft)
    _batch(launch, engine, draft)
    read_schedule(launch, draft)
    split_layers(launch, draft)
    read_sharding(launch, engine, draft)
    read_precision(launch, engine, draft)
    read_recomputation(launch, draft)
    warn_of_the_rest(launch, draft)


def _gpus(launch: Launch, draft: Draft) -> None:
    if "--nnodes" not in launch.options or "--nproc-per-node" not in launch.options:
        put_number(launch, draft, "gpus", "--world-size")  # A log's count of ranks, or a launcher's such as mpirun's.
    nodes = launch.number("--nnodes") or launch.number("--num-nodes") or 0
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


def _parallelism(launch: Launch, draft: Draft) -> None:
    if launch.text("--pipe-parallel-size") == "0":  # DeepSpeed's first fork took that for no pipeline.
        draft.put("parallelism.pipeline", 1, "--pipe-parallel-size 0")
    for field, names in _MODEL_SPLITS.items():
        if "--use-mp-args-from-checkpoint-args" in launch.options and not launch.from_log:
            draft.put(field, Unknown(f"--use-mp-args-from-checkpoint-args takes {names[0]} from a checkpoint"))
        put_number(launch, draft, field, *names)
    if launch.switch("--no-pipeline-parallel") is True:
        stages = launch.number("--pipeline-model-parallel-size")
        if isinstance(stages, int) and stages > 1:
            raise UnreadableFile(f"--no-pipeline-parallel contradicts --pipeline-model-parallel-size {stages}")
        draft.put("parallelism.pipeline", 1, "--no-pipeline-parallel")
    for field, names in _MODEL_SPLITS.items():
        hidden = Unknown(f"{names[0]} may be among the arguments that the script takes from elsewhere")
        draft.put(field, hidden if launch.incomplete else 1, DEFAULT)

    ulysses = "--ds-sequence-parallel-size"
    if launch.number(ulysses) not in (None, 1):
        put_number(launch, draft, "parallelism.context", ulysses)
        draft.warn(f"{ulysses} is counted as ring attention. Its all-to-alls send less, and between all of its ranks.")
    put_number(launch, draft, "parallelism.context", "--context-parallel-size")
    put_if_given(launch, draft, "rankOrder", "tp-pp-dp", "--use-tp-pp-dp-mapping")
    sequence_parallel = launch.switch("--sequence-parallel")
    draft.put("model.sequenceParallel", sequence_parallel, f"{'' if sequence_parallel else 'no '}--sequence-parallel")


def _batch(launch: Launch, engine: Engine | None, draft: Draft) -> None:
    """Megatron's options feed the data, so they come before DeepSpeed's copy of them."""
    micro_option = name_given(launch, "--micro-batch-size", "--batch-size")
    micro = launch.number(micro_option)
    whole = launch.number("--global-batch-size")
    if engine:
        micro = engine.settle(micro, micro_option, "train_micro_batch_size_per_gpu", draft)
        whole = engine.settle(whole, "--global-batch-size", "train_batch_size", draft)
    steps = engine.count("gradient_accumulation_steps") if engine else None
    if micro is None and isinstance(whole, int) and steps and draft.data_parallel():
        micro = whole // (steps * draft.data_parallel()) or None
    is_from_option = micro == launch.number(micro_option)
    draft.put("model.microBatchSize", micro, engine.name if engine and not is_from_option else micro_option)
    draft.assume("model.microBatchSize", 1)

    draft.divide_batch(whole if isinstance(whole, int) else None)
    put_number(launch, draft, "microBatches", "--gas")
    if engine:
        draft.put("microBatches", steps, f"gradient_accumulation_steps in {engine.name}")
    if whole is None and micro_option == "--batch-size":
        draft.assume("microBatches", 1, "as Megatron had no global batch in the time of --batch-size")
    draft.put("microBatches", whole or Unknown("--global-batch-size is missing"))
