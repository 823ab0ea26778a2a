"""A rank's steps, and the part of a step to which each event on the host belongs."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal

from delta_operator.importers.runs.trace_events import Event, Kind
from delta_operator.importers.runs.trace_groups import Purpose
from delta_operator.importers.runs.trace_store import Store

Phase = Literal["forward", "backward", "weights", "optimizer"]
"""Here backward is without the weights' part, where a schedule runs that by itself."""

MARKS = (Kind.BACKWARD, Kind.WEIGHT_BACKWARD, Kind.OPTIMIZER)
"""The spans that `in_phases` needs."""
_PHASE_INSIDE: dict[int, Phase] = {
    Kind.WEIGHT_BACKWARD: "weights",
    Kind.BACKWARD: "backward",
    Kind.OPTIMIZER: "optimizer",
}
"""Where an event is inside several, the first counts."""


@dataclass
class Step:
    """One ProfilerStep span. Times are the trace's microseconds."""

    number: int
    start: float
    end: float
    thread: str
    backward_end: float | None = None
    """When its last backward pass ended on the host."""
    has_optimizer: bool = False
    weight_passes: int = 0
    micro_batches: int = 0
    """As many as the pipeline's own annotations number, if it has any."""
    busy: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    """The time of each phase, without its waits for the network."""
    sent_bytes: Counter[tuple[Purpose, Phase]] = field(default_factory=Counter)


def steps_in(store: Store) -> list[Step]:
    """In order, and not yet timed."""
    steps: list[Step] = []
    for event in store.events(Kind.STEP, *MARKS):
        if event.kind == Kind.STEP:
            assert event.number is not None
            # Some versions repeat the span on another thread.
            if not steps or steps[-1].number != event.number:
                steps.append(Step(event.number, event.start, event.end, event.thread))
        elif steps and event.start < steps[-1].end:
            _note(steps[-1], event)
    return steps


def _note(step: Step, event: Event) -> None:
    if event.kind == Kind.OPTIMIZER:
        step.has_optimizer = True
        return
    step.backward_end = max(step.backward_end or event.end, event.end)
    step.weight_passes += event.kind == Kind.WEIGHT_BACKWARD
    if event.number is not None:
        step.micro_batches = max(step.micro_batches, event.number + 1)


def in_phases(events: Iterable[Event], steps: list[Step]) -> Iterator[tuple[Event, Step, Phase]]:
    """Those of the events that start in a step. They must be in order, and include the spans that mark phases.

    Few programs mark their forward passes, so those are whatever is not marked. After the last backward pass, all
    goes with the optimizer: clipping, casts and logging happen once in a step, as it does."""
    remaining = iter(steps)
    step = next(remaining, None)
    open_until = dict.fromkeys(_PHASE_INSIDE, float("-inf"))
    for event in events:
        while step and event.start >= step.end:
            step = next(remaining, None)
        if not step:
            return
        if event.kind in open_until:
            open_until[event.kind] = max(open_until[event.kind], event.end)
        if event.start < step.start:
            continue
        phase: Phase = "optimizer" if step.backward_end and event.start >= step.backward_end else "forward"
        for kind, until in open_until.items():
            if event.start < until:
                phase = _PHASE_INSIDE[kind]
                break
        yield event, step, phase


def add_sizes(store: Store, steps: list[Step], purposes: list[Purpose]) -> None:
    """Where PyTorch records a call both in its own terms and in gloo's, its own count."""
    calls = Kind.COLLECTIVE if store.has(Kind.COLLECTIVE) else Kind.GLOO
    for event, step, phase in in_phases(store.events(calls, *MARKS), steps):
        if event.purpose is not None and event.size_bytes:
            step.sent_bytes[purposes[event.purpose], phase] += round(event.size_bytes)
