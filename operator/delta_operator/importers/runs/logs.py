"""What Megatron's logs show of a job, once they are known to be that job's."""

import statistics
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from delta_ocs.workload.schedules import is_megatrons
from delta_ocs.workload.training import WEIGHT_BYTES
from delta_operator.api.job import TrainingJob
from delta_operator.api.job_spec import JobSpec
from delta_operator.decide.state.translate import ranks_of
from delta_operator.files.documents import UnreadableFile
from delta_operator.importers.runs.log_scan import Start, scan
from delta_operator.importers.runs.log_steps import LAST, QUICKEST, SLOWEST, Step, Timers, on_other_batch, usual_steps
from delta_operator.importers.runs.measured import Measured, MeasuredStage
from delta_operator.importers.runs.streaming import Advance, UnreadableRun

_OPTIMIZER_WORK = (
    "optimizer-inner-step",
    "optimizer-copy-to-main-grad",
    "optimizer-copy-main-to-model-params",
)
_OPTIMIZER_WAITS = ("optimizer-unscale-and-check-inf", "params-all-gather")
_TIMERS_ADVICE = "Run Megatron with --timing-log-level 2 --timing-log-option all to measure each stage."

_Samples = dict[int, dict[str, list[float]]]
"""By stage, or QUICKEST or SLOWEST, and then by MeasuredStage's field."""


def measure(files: Sequence[str], job: TrainingJob, advance: Advance) -> Measured:
    """The files may be those of several ranks or several runs. Raises UnreadableRun."""
    steps: list[float] = []
    samples: _Samples = defaultdict(lambda: defaultdict(list))
    parameters: dict[int, int] = {}
    opening = Start()
    logged = 0
    batches: dict[str, int] = {}
    notes = []
    warnings = []
    for file in files:
        log = scan(file, advance)
        try:
            _check_is_run_of(job.spec, log.start)
            for step in usual_steps(log.start):
                steps.append(step.seconds)
                _add_timers(step, job.spec, samples)
                if step.global_batch:
                    batches[file] = step.global_batch
        except UnreadableFile as error:
            raise UnreadableRun(str(error), file) from None
        if log.start.arguments:
            opening = log.start
        if log.starts > 1:
            notes.append(f"A log has {log.starts} starts, of which the last that trained is used.")
        if log.start.logged_steps == 2:
            warnings.append("a log's second iteration is its last, and may include starting up; log a few more")
        parameters |= log.start.parameters
        logged += log.start.logged_steps
    if not steps:
        raise UnreadableRun(_why_no_steps(logged, opening), files[0] if len(files) == 1 else None)
    _check_batches(batches, opening, job.spec)
    if not opening.arguments:
        warnings.append("the log has no arguments block, so nothing shows that it is this job's; add the log of rank 0")

    notes.append(f"From Megatron's log: {len(steps):,} of {logged:,} logged iterations, without warm-up and outliers.")
    sizes = _sizes(opening, parameters, job.spec)
    stages = {}
    for stage in range(job.spec.parallelism.pipeline):
        stages[stage] = _stage(samples[stage], *sizes.get(stage, (None, None)))
    if not all(stage.forward for stage in stages.values()):
        notes.append(_TIMERS_ADVICE)
    return Measured(
        step_seconds=steps,
        stages=stages,
        notes=list(dict.fromkeys(notes)),
        warnings=list(dict.fromkeys(warnings)),
        slowest=_stage(samples[SLOWEST]),
        quickest=_stage(samples[QUICKEST]),
        passes_include_collectives=True,
    )


def _why_no_steps(logged: int, opening: Start) -> str:
    if logged:
        return "no iteration is timed but the first, which includes starting up; let the job log a few more"
    if opening.arguments:
        return "the log has no iterations; Megatron's last rank prints them, so add that rank's log"
    return "is neither a PyTorch profiler trace nor a Megatron log with iterations"


def _check_is_run_of(spec: JobSpec, start: Start) -> None:
    differences = []
    for words, logged, field, wanted in _comparisons(spec, start):
        if logged is not None and logged != wanted:
            differences.append(f"its {words} is {logged}, and the job's {field} is {wanted}")
    if differences:
        raise UnreadableFile(f"is not a run of this job: {'; '.join(differences)}")


def _check_batches(batches: Mapping[str, int], opening: Start, spec: JobSpec) -> None:
    """The last rank's log has no arguments of its own that would show a ramp-up, or another job."""
    full = opening.number("global_batch_size")
    if not full and spec.model:
        split = spec.parallelism
        pipelines = spec.gpus // (split.tensor * split.context * split.pipeline)
        full = pipelines * spec.micro_batches * spec.model.micro_batch_size
    for file, batch in batches.items():
        if full and batch != full:
            raise UnreadableRun(on_other_batch(batch, full), file)


def _comparisons(spec: JobSpec, start: Start) -> Iterator[tuple[str, object, str, object]]:
    """What the log calls a figure, and its value if it is known. Then the same for the job."""
    if not start.arguments or start.in_arguments:
        return
    split = spec.parallelism
    yield "world size", start.number("world_size"), "gpus", spec.gpus
    yield "tensor-parallel size", start.tensor, "parallelism.tensor", split.tensor
    yield "pipeline-parallel size", start.pipeline, "parallelism.pipeline", split.pipeline
    context = max(start.number(name) or 0 for name in ("context_parallel_size", "ds_sequence_parallel_size"))
    yield "context-parallel size", context or None, "parallelism.context", split.context
    yield "expert-parallel size", start.number("expert_model_parallel_size"), "parallelism.expert", split.expert
    if is_megatrons(spec.pipeline_schedule) and "virtual_pipeline_model_parallel_size" in start.arguments:
        chunks = start.number("virtual_pipeline_model_parallel_size") or 1
        yield "number of virtual stages", chunks, "parallelism.virtualPipeline", split.virtual_pipeline
    if split.pipeline > 1 and "use_tp_pp_dp_mapping" in start.arguments:
        order = "tp-pp-dp" if start.switch("use_tp_pp_dp_mapping") else "tp-dp-pp"
        yield "rank order", order, "rankOrder", spec.rank_order
    batch, size, pipelines = map(start.number, ("global_batch_size", "micro_batch_size", "data_parallel_size"))
    if batch and size and pipelines:
        yield "number of micro-batches", batch // (size * pipelines), "microBatches", spec.micro_batches
    if model := spec.model:
        yield "number of layers", start.number("num_layers"), "model.layers", model.shape.layers
        yield "hidden size", start.number("hidden_size"), "model.hiddenSize", model.shape.hidden_size
        yield "sequence length", start.number("seq_length"), "model.sequenceLength", model.sequence_length
        yield "micro-batch size", size, "model.microBatchSize", model.micro_batch_size


def _add_timers(step: Step, spec: JobSpec, samples: _Samples) -> None:
    """A pass's timer is the sum over all micro-batches, and stops for pipeline transfers."""
    timers = step.timers
    figures = {
        "forward": (timers.get("forward-compute", {}), spec.micro_batches),
        "backward": (timers.get("backward-compute", {}), spec.micro_batches),
        "optimizer": (_optimizer_seconds(timers), 1),
    }
    for field, (by_rank, passes) in figures.items():
        for stage, seconds in _by_stage(by_rank, spec).items():
            samples[stage][field].append(statistics.median(seconds) / passes)


def _optimizer_seconds(timers: Timers) -> dict[int, float]:
    """The timer of the whole step includes the gather, and waiting for the other stages' gradients."""
    if inner := timers.get(_OPTIMIZER_WORK[0]):
        # Clipping waits for the norm of all ranks, so the rank that came last shows the work in it.
        clipping = min(timers.get("optimizer-clip-main-grad", {}).values(), default=0.0)
        return {rank: clipping + sum(timers.get(name, {}).get(rank, 0) for name in _OPTIMIZER_WORK) for rank in inner}
    seconds = dict(timers.get("optimizer", {}))
    for name in _OPTIMIZER_WAITS:
        for rank, waited in timers.get(name, {}).items():
            if waited < seconds.get(rank, 0):
                seconds[rank] -= waited
    return seconds


def _by_stage(by_rank: Mapping[int, float], spec: JobSpec) -> dict[int, list[float]]:
    ranks = ranks_of(spec)
    by_stage = defaultdict(list)
    for rank, seconds in by_rank.items():
        if rank >= spec.gpus:
            raise UnreadableFile(f"is not a run of this job: it times rank {rank}, and the job has {spec.gpus} GPUs")
        if rank == LAST or (rank == SLOWEST and spec.parallelism.pipeline == 1):
            stage = spec.parallelism.pipeline - 1
        elif rank in (QUICKEST, SLOWEST):
            stage = rank
        else:
            _, stage = ranks.slot(rank, replicas=1)
        if seconds > 0:
            by_stage[stage].append(seconds)
    return by_stage


def _sizes(opening: Start, parameters: Mapping[int, int], spec: JobSpec) -> dict[int, tuple[float, float | None]]:
    """The bytes of each stage's gradients and gathered weights. Versions differ in how they count sharded weights."""
    if not opening.arguments or spec.parallelism.shard > 1:
        return {}
    is_halved = opening.switch("fp16") or opening.switch("bf16")
    # Megatron sets this for BF16 itself, so it is true unless a log is abridged.
    is_widened = opening.arguments.get("accumulate_allreduce_grads_in_fp32", str(opening.switch("bf16"))) == "True"
    gradient_bytes = 2 if is_halved and not is_widened else 4
    weight_bytes = WEIGHT_BYTES if is_halved else 4
    gathers = opening.switch("use_distributed_optimizer")
    return {
        stage: (count * gradient_bytes, count * weight_bytes if gathers else None)
        for stage, count in parameters.items()
    }


def _stage(
    samples: Mapping[str, list[float]], gradient_bytes: float | None = None, parameter_bytes: float | None = None
) -> MeasuredStage:
    return MeasuredStage(
        forward=samples["forward"],
        backward=samples["backward"],
        optimizer=samples["optimizer"],
        gradient_bytes=gradient_bytes,
        parameter_bytes=parameter_bytes,
    )
