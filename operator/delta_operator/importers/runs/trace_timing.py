"""How long each phase of each step kept a rank busy. Its waits for the network are left out."""

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator

from delta_operator.importers.runs.trace_events import Event, Kind
from delta_operator.importers.runs.trace_groups import Purpose
from delta_operator.importers.runs.trace_steps import MARKS, Phase, Step, in_phases
from delta_operator.importers.runs.trace_store import Kernel, Launch, Store


def time_on_gpu(store: Store, steps: list[Step], purposes: list[Purpose]) -> None:
    """The GPU waits while only network kernels run. When none runs at all, the host is slow to launch the next, and
    that is part of the pass. A step's end is moved to that of its last kernel, as the host runs ahead."""
    store.add_launches(_launches(store, steps))
    ends = [step.end for step in steps]
    index_of = {step.number: index for index, step in enumerate(steps)}
    running_until = computing_until = steps[0].start
    idle = 0.0
    previous = None
    for kernel in _all_placed(store.kernels()):
        idle += max(kernel.start - running_until, 0)
        running_until = max(running_until, kernel.end)
        index = None if kernel.step is None else index_of[kernel.step]
        if index is not None:
            ends[index] = max(ends[index], kernel.end)
        is_local = kernel.purpose is not None and purposes[kernel.purpose].is_local
        if kernel.kind == Kind.NETWORK_KERNEL and not is_local:
            continue
        if index is not None and kernel.phase:
            busy = steps[index].busy
            busy[kernel.phase] += max(kernel.end - max(kernel.start, computing_until), 0)
            # The pause between steps comes once, and not with every micro-batch.
            busy[kernel.phase if index == previous else "optimizer"] += idle
        computing_until = max(computing_until, kernel.end)
        previous = index
        idle = 0

    for step, end in zip(steps, ends):
        step.end = end
    for before, step in itertools.pairwise(steps):
        step.start = max(step.start, before.end)


def _all_placed(kernels: Iterable[Kernel]) -> Iterator[Kernel]:
    """Some versions record no launch for some kernels, such as Triton's. Each of those goes with the one before."""
    last = None
    for kernel in kernels:
        if kernel.step is None and last:
            yield kernel._replace(step=last.step, phase=last.phase)
            continue
        if kernel.kind == Kind.KERNEL:
            last = kernel
        yield kernel


def _launches(store: Store, steps: list[Step]) -> Iterator[Launch]:
    """Older versions name a collective's group only on the call, and not on the kernel that it launches."""
    last_call: dict[str, Event] = {}
    for event, step, phase in in_phases(store.events(Kind.LAUNCH, Kind.COLLECTIVE, *MARKS), steps):
        if event.kind == Kind.COLLECTIVE:
            last_call[event.thread] = event
        elif event.kind == Kind.LAUNCH:
            call = last_call.get(event.thread)
            purpose = call.purpose if call and event.start <= call.end else None
            yield Launch(event.number, step.number, phase, purpose)


def time_on_cpu(store: Store, steps: list[Step]) -> None:
    """The profiler does not record when a thread starts to wait for gloo, but only when the transfer ends. So a wait
    is a stretch with no event on the step's thread, outside any operator, that the end of a transfer closes."""
    clock = -math.inf
    operators = 0
    for moment, is_start, event, step, phase in _boundaries(store, steps):
        if event.kind == Kind.GLOO and operators:
            continue
        if event.kind != Kind.GLOO:
            step.busy[phase] += max(min(moment, step.end) - max(clock, step.start), 0)
        if event.kind == Kind.ARITHMETIC:
            operators += 1 if is_start else -1
        clock = moment


def _boundaries(store: Store, steps: list[Step]) -> Iterator[tuple[float, bool, Event, Step, Phase]]:
    """In order, the starts and ends on the steps' threads, and the ends of transfers. Each has the phase of the time
    that leads up to it."""
    events = store.events(Kind.STEP, Kind.ARITHMETIC, Kind.OTHER, Kind.GLOO, *MARKS)
    ends: list[tuple[float, int, Event, Step, Phase]] = []

    def ends_until(moment: float) -> Iterator[tuple[float, bool, Event, Step, Phase]]:
        while ends and ends[0][0] <= moment:
            end, _, event, step, phase = heapq.heappop(ends)
            yield end, False, event, step, phase

    for order, (event, step, phase) in enumerate(in_phases(events, steps)):
        if event.kind != Kind.GLOO and event.thread != step.thread:
            continue
        yield from ends_until(event.start)
        if event.kind != Kind.GLOO:
            yield event.start, True, event, step, phase
        heapq.heappush(ends, (event.end, -order, event, step, "optimizer" if event.kind == Kind.STEP else phase))
    yield from ends_until(math.inf)
