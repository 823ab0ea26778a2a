"""One trace file, as one rank's timed steps."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TextIO

from delta_operator.api.job import TrainingJob
from delta_operator.files.documents import UnreadableFile
from delta_operator.importers.runs.trace_events import Event, EventReader, Kind
from delta_operator.importers.runs.trace_groups import Groups
from delta_operator.importers.runs.trace_json import EVENTS, members
from delta_operator.importers.runs.trace_steps import Step, add_sizes, steps_in
from delta_operator.importers.runs.trace_store import Store, temporary_store
from delta_operator.importers.runs.trace_timing import time_on_cpu, time_on_gpu


@dataclass
class Trace:
    rank: int | None = None
    """None if it has no distributedInfo."""
    backend: str = ""
    steps: list[Step] = field(default_factory=list)
    """Those that trained."""
    names_groups: bool = False
    """Whether its collectives say among which ranks they ran."""


def read_trace(text: TextIO, job: TrainingJob, groups: Groups) -> Trace:
    """Raises UnreadableFile if it is not a trace of this job's training steps."""
    trace = Trace()
    reader = EventReader(groups)
    with temporary_store() as store:
        store.add_events(_events(text, job, reader, trace))
        if trace.rank is None and job.spec.parallelism.pipeline > 1:
            raise UnreadableFile(
                "has no rank in distributedInfo, so its pipeline stage is unknown; "
                "start the profiler after init_process_group"
            )
        steps = steps_in(store)
        trace.steps = _training_steps(steps, job)
        add_sizes(store, steps, reader.purposes)
        _add_times(store, steps, reader, trace.backend)
    trace.names_groups = reader.has_seen_group
    return trace


def _events(text: TextIO, job: TrainingJob, reader: EventReader, trace: Trace) -> Iterator[Event]:
    """Fills in the trace's rank on the way, so that another job's is refused as early as can be."""
    count = 0
    for name, value in members(text):
        if name == "distributedInfo" and isinstance(value, dict):
            trace.rank = _rank_in(value, job.spec.gpus)
            trace.backend = str(value.get("backend", ""))
        elif name == EVENTS:
            count += 1
            try:
                event = reader.read(value)
            except KeyError as error:
                raise UnreadableFile(f"event {count} of {EVENTS} has no {error}") from None
            except (TypeError, ValueError, AttributeError, OverflowError) as error:
                raise UnreadableFile(f"event {count} of {EVENTS} is not as the profiler writes it: {error}") from None
            if event:
                yield event
    if not count:
        raise UnreadableFile(f"has no {EVENTS}; a trace is what torch.profiler's export_chrome_trace writes")


def _rank_in(info: dict[str, Any], gpus: int) -> int | None:
    try:
        world_size = int(info.get("world_size", gpus))
        rank = int(info["rank"]) if "rank" in info else None
    except (TypeError, ValueError, OverflowError):
        raise UnreadableFile("has a rank or a world_size in distributedInfo that is not a number") from None
    if world_size != gpus:
        raise UnreadableFile(f"is from a run of {world_size} ranks, but the job has {gpus} GPUs")
    if rank is not None and not 0 <= rank < gpus:
        raise UnreadableFile(f"is from rank {rank}, but the job's ranks are 0 to {gpus - 1}")
    return rank


def _training_steps(steps: list[Step], job: TrainingJob) -> list[Step]:
    """A profiler that is stopped leaves a last, empty step, and evaluation has no backward pass."""
    if not steps:
        raise UnreadableFile(
            "has no ProfilerStep spans; give the profiler a schedule and the CPU activity, "
            "and call its step() after each iteration"
        )
    training = [step for step in steps if step.backward_end is not None]
    if not training:
        raise UnreadableFile("has no backward pass in any step; trace training, and not inside one CUDA graph")
    stepped = sum(step.has_optimizer for step in training)
    if 0 < stepped <= len(training) / 2 and len(training) > 2:
        raise UnreadableFile(
            f"has an optimizer step in only {stepped} of {len(training)} steps; "
            "call the profiler's step() once for each iteration, and not for each micro-batch"
        )
    micro_batches = max(step.micro_batches for step in training)
    if micro_batches and micro_batches != job.spec.micro_batches:
        raise UnreadableFile(f"has {micro_batches} micro-batches in a step, but the job has {job.spec.micro_batches}")
    return training


def _add_times(store: Store, steps: list[Step], reader: EventReader, backend: str) -> None:
    if store.has(Kind.KERNEL):
        time_on_gpu(store, steps, reader.purposes)
    elif store.has(Kind.LAUNCH) or ("nccl" in backend and not store.has(Kind.GLOO)):
        raise UnreadableFile("has no GPU kernels, so it shows only their launches; add ProfilerActivity.CUDA")
    else:
        time_on_cpu(store, steps)
    if not any(step.busy["backward"] + step.busy["weights"] for step in steps):
        raise UnreadableFile("has no work that can be joined to a backward pass; it may have been filtered")
