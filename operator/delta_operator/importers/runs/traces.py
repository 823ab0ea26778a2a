"""PyTorch profiler traces of one or more ranks, as a measured run."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import median

from delta_operator.api.job import TrainingJob
from delta_operator.api.job_spec import JobSpec
from delta_operator.files.documents import UnreadableFile
from delta_operator.importers.runs.measured import Measured, MeasuredStage, steady_steps
from delta_operator.importers.runs.streaming import Advance, open_run
from delta_operator.importers.runs.trace_file import Trace, read_trace
from delta_operator.importers.runs.trace_groups import Groups
from delta_operator.importers.runs.trace_sizes import chunk_stages, sizes_of
from delta_operator.importers.runs.trace_steps import Step

_TRACE_START = re.compile(r'\s*\{.*?"(traceEvents|schemaVersion|distributedInfo|deviceProperties)"\s*:', re.DOTALL)
_MICROSECONDS = 1e6


def is_trace(head: str) -> bool:
    """Whether a file that starts so is meant as one."""
    return bool(_TRACE_START.match(head))


def measure(files: Sequence[str], job: TrainingJob, advance: Advance) -> Measured:
    """A rank may have several files, of different steps. Raises UnreadableRun."""
    groups = Groups(job)
    traces = []
    by_rank: defaultdict[int, dict[int, Step]] = defaultdict(dict)
    for file in files:
        with open_run(file, advance) as text:
            trace = read_trace(text, job, groups)
            _add_steps(by_rank[trace.rank or 0], trace)
        traces.append(trace)

    seconds = _step_seconds(list(by_rank.values()))
    numbers = sorted(seconds)
    kept = [numbers[index] for index in steady_steps([seconds[number] for number in numbers])]

    by_stage = defaultdict(list)
    for rank, steps in sorted(by_rank.items()):
        # A rank that was traced at another time than the others still has its own steps.
        own = [steps[number] for number in kept if number in steps] or list(steps.values())
        by_stage[groups.stage_of(rank)].append(own)
    stages = {}
    for stage, ranks in by_stage.items():
        # A stage's ranks run in lock-step, so the busiest sets its pace.
        stages[stage] = _stage(max(ranks, key=_usual_busy_time), job.spec, stage)

    note = (
        f"Measured from the profiler traces of {len(by_rank)} of {job.spec.gpus} ranks, "
        f"in {len(kept)} of their {len(numbers)} steps."
    )
    warnings = list(_warnings(traces, job.spec))
    return Measured([seconds[number] for number in kept], stages, notes=[note], warnings=warnings)


def _add_steps(steps: dict[int, Step], trace: Trace) -> None:
    for step in trace.steps:
        if step.number in steps:
            raise UnreadableFile(
                f"repeats step {step.number} of rank {trace.rank or 0}; give one run's traces, each once"
            )
        steps[step.number] = step


def _step_seconds(ranks: list[dict[int, Step]]) -> dict[int, float]:
    """For each step's number, the median of the ranks."""
    samples = defaultdict(list)
    for steps in ranks:
        for number, step in steps.items():
            samples[number].append((step.end - step.start) / _MICROSECONDS)
    return {number: median(each) for number, each in samples.items()}


def _usual_busy_time(steps: list[Step]) -> float:
    return median(sum(step.busy.values()) for step in steps)


def _stage(steps: list[Step], spec: JobSpec, stage: int) -> MeasuredStage:
    per_pass = 1 / _MICROSECONDS / spec.micro_batches
    backward = [(step.busy["backward"] + step.busy["weights"]) * per_pass for step in steps]

    # A schedule may split only some of its backward passes.
    chunks = chunk_stages(spec).count(stage)
    weight_backward = []
    for step, whole in zip(steps, backward):
        if step.weight_passes:
            weight_backward.append(min(step.busy["weights"] / step.weight_passes * chunks / _MICROSECONDS, whole))
    return replace(
        sizes_of(steps, spec, stage),
        forward=[step.busy["forward"] * per_pass for step in steps],
        backward=backward,
        weight_backward=weight_backward,
        optimizer=[step.busy["optimizer"] / _MICROSECONDS for step in steps],
    )


def _seldom_optimizes(trace: Trace) -> bool:
    """A pipeline's own annotations have been held to the job's micro-batches already."""
    whole = sum(step.has_optimizer or step.micro_batches > 0 for step in trace.steps)
    return whole <= len(trace.steps) / 2


def _warnings(traces: list[Trace], spec: JobSpec) -> Iterator[str]:
    if spec.gpus > 1 and any(trace.rank is None for trace in traces):
        yield "A trace has no distributedInfo, so nothing shows that it is from a run of this job's size."
    if spec.micro_batches > 1 and any(map(_seldom_optimizes, traces)):
        yield (
            "A trace has few optimizer steps or none, so its steps may be only micro-batches, and the passes too "
            "short. The profiler's step() must be called once for each iteration."
        )
    if spec.parallelism.tensor > 1 and not all(trace.names_groups for trace in traces):
        yield (
            "A trace does not name its collectives' groups, so the tensor group's were taken out as waits too, "
            "and the passes are too short. A recent PyTorch with NCCL names them."
        )
