"""What must hold between a job's schedule and its sizes. The planner checks the cells of a table."""

from delta_ocs.workload.named_tables import NAMED_TABLES
from delta_ocs.workload.schedules import ScheduleName, fixed_chunks, is_megatrons
from delta_operator.api.job_spec import JobSpec
from delta_operator.api.rules import Rule

_PIPELINE = "self.parallelism.pipeline"
_CHUNKS = "self.parallelism.virtualPipeline"
_GROUP = f"(has(self.microBatchGroupSize) ? self.microBatchGroupSize : {_PIPELINE})"
_ROUNDS = f"(self.microBatches < {_PIPELINE} ? 1 : self.microBatches / {_PIPELINE})"
_IS_MEGATRONS = "(!has(self.scheduleTable) && (!has(self.schedule) || self.schedule in ['1F1B', 'Interleaved1F1B']))"
_NOT_INTERLEAVED = f"{_CHUNKS} == 1 || !{_IS_MEGATRONS}"


def _is_other_than(name: ScheduleName) -> str:
    return f"!has(self.schedule) || self.schedule != '{name}'"


def _is_interleaved(spec: JobSpec) -> bool:
    return is_megatrons(spec.pipeline_schedule) and spec.parallelism.virtual_pipeline > 1


def _group(spec: JobSpec) -> int:
    return spec.micro_batch_group_size or spec.parallelism.pipeline


def _groups_fill_the_pipeline(spec: JobSpec) -> bool:
    stages = spec.parallelism.pipeline
    group = _group(spec)
    count = spec.micro_batches
    return not _is_interleaved(spec) or (stages <= group <= count and not 0 < count % group < stages)


def _fixes_chunks(name: ScheduleName) -> Rule[JobSpec]:
    chunks = fixed_chunks(name)
    return Rule(
        field="parallelism.virtualPipeline",
        cel=f"{_is_other_than(name)} || {_CHUNKS} in [1, {chunks}]",
        holds=lambda spec: spec.schedule != name or spec.parallelism.virtual_pipeline in (1, chunks),
        message=f"must be {chunks} under {name}, or left out",
    )


def _needs_micro_batches(name: ScheduleName, cel: str, message: str) -> Rule[JobSpec]:
    lack = NAMED_TABLES[name].lack
    return Rule(
        field="microBatches",
        cel=f"{_is_other_than(name)} || {cel}",
        holds=lambda spec: spec.schedule != name or not lack(spec.parallelism.pipeline, spec.micro_batches),
        message=f"{name} {message}",
    )


SCHEDULE_RULES = (
    Rule[JobSpec](
        cel="!has(self.schedule) || !has(self.scheduleTable)",
        holds=lambda spec: not (spec.schedule and spec.schedule_table),
        message="takes at most one of schedule and scheduleTable",
    ),
    Rule[JobSpec](
        field="scheduleTable",
        cel=f"!has(self.scheduleTable) || size(self.scheduleTable) == {_PIPELINE}",
        holds=lambda spec: not spec.schedule_table or len(spec.schedule_table) == spec.parallelism.pipeline,
        message="needs one row for each stage (parallelism.pipeline is %d)",
        figures=(_PIPELINE, lambda spec: (spec.parallelism.pipeline,)),
    ),
    _fixes_chunks("1F1B"),
    _fixes_chunks("GPipe"),
    _fixes_chunks("ZBVZeroBubble"),
    _fixes_chunks("DualPipeV"),
    Rule[JobSpec](
        field="parallelism.virtualPipeline",
        cel=f"{_is_other_than('Interleaved1F1B')} || {_CHUNKS} > 1",
        holds=lambda spec: spec.schedule != "Interleaved1F1B" or spec.parallelism.virtual_pipeline > 1,
        message="must be 2 or more under Interleaved1F1B",
    ),
    Rule[JobSpec](
        field="parallelism.virtualPipeline",
        cel=f"{_NOT_INTERLEAVED} || {_PIPELINE} > 1",
        holds=lambda spec: not _is_interleaved(spec) or spec.parallelism.pipeline > 1,
        message="interleaving needs a pipeline of two stages or more",
    ),
    Rule[JobSpec](
        field="microBatches",
        cel=f"{_NOT_INTERLEAVED} || {_GROUP} >= {_PIPELINE} && self.microBatches >= {_GROUP}"
        f" && (self.microBatches % {_GROUP} == 0 || self.microBatches % {_GROUP} >= {_PIPELINE})",
        holds=_groups_fill_the_pipeline,
        message="interleaving takes them in groups of %d, and every group, the last too, must have %d or more",
        figures=(f"{_GROUP}, {_PIPELINE}", lambda spec: (_group(spec), spec.parallelism.pipeline)),
    ),
    Rule[JobSpec](
        field="microBatchGroupSize",
        cel=f"!has(self.microBatchGroupSize) || {_IS_MEGATRONS}",
        holds=lambda spec: spec.micro_batch_group_size is None or is_megatrons(spec.pipeline_schedule),
        message="has no effect under this schedule",
    ),
    _needs_micro_batches("DualPipeV", f"self.microBatches >= 2 * {_PIPELINE}", "needs two or more for each stage"),
    _needs_micro_batches(
        "InterleavedZeroBubble",
        f"self.microBatches % {_ROUNDS} == 0",
        "needs them to fall into equal rounds, as any multiple of parallelism.pipeline does",
    ),
)
