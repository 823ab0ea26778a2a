"""Submits jobs to the real controller and driver, of the release and of the work tree. It needs Linux.

Usage: python -m benchmarks.scale [JOBS] [--only release|growth]
"""

import argparse
import statistics
import sys
import time
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from benchmarks.burst import MESHED_JOBS, Burst, Operator, grouped_fabric, meshed_fabric, peak_megabytes, warm_operator
from benchmarks.released import CURRENT, released
from benchmarks.targets import Row, at_least, at_most, report

_REST_SECONDS = 35
"""Longer than the time between two readings of a switch."""


class _Memory(NamedTuple):
    """Each process's peak resident size."""

    megabytes: float
    """Of the controller and its workers."""
    detail: str


def _memory(operator: Operator) -> _Memory:
    own = peak_megabytes(operator.controller.process.pid)
    workers = [peak_megabytes(pid) for pid in operator.controller.workers()]
    driver = peak_megabytes(operator.driver.process.pid)
    detail = f"{own:.0f} MB itself, {sum(workers):.0f} MB in {len(workers)} workers; the driver has {driver:.0f} MB"
    return _Memory(own + sum(workers), detail)


def _rows_of(name: str, burst: Burst, memory: _Memory) -> Iterator[Row]:
    count = len(burst.each_seconds)
    what = f"{count:,} jobs, {name}"
    pace = f"{count / burst.seconds:.1f} a second; submitted in {burst.submitting_seconds:.1f} s"
    yield Row(f"{what}: first submitted to last Ready", f"{burst.seconds:.1f} s", note=pace)
    median = statistics.median(burst.each_seconds)
    yield Row(f"{what}: median time to Ready", f"{median:.1f} s", note=f"longest {max(burst.each_seconds):.1f} s")
    by_process = ", ".join(f"{process} {seconds:.1f}" for process, seconds in burst.cpu_seconds.items())
    yield Row(f"{what}: CPU time", f"{sum(burst.cpu_seconds.values()):.1f} s", note=by_process)
    by_kind = ", ".join(f"{kind} {writes / count:.2f}" for kind, writes in burst.writes.items())
    yield Row(f"{what}: API writes for each", f"{sum(burst.writes.values()) / count:.2f}", note=by_kind)
    yield Row(f"{what}: peak memory", f"{memory.megabytes:,.0f} MB", note=memory.detail)


def _against_the_release(count: int) -> Iterator[Row]:
    with warm_operator(released(), meshed_fabric()) as operator:
        before = operator.burst(count)
        memory_before = _memory(operator)
    yield from _rows_of("released", before, memory_before)

    with warm_operator(CURRENT, meshed_fabric()) as operator:
        now = operator.burst(count)
        memory = _memory(operator)
        yield from _rows_of("now", now, memory)
        cpu_ratio = sum(before.cpu_seconds.values()) / sum(now.cpu_seconds.values())
        in_cpu_time = f"{cpu_ratio:.2f}× in CPU time"
        yield at_least("Speed against the release", before.seconds / now.seconds, 2, "×", in_cpu_time)
        yield at_most("Memory against the release", memory.megabytes / memory_before.megabytes, 0.5, "×")

        written = sum(operator.api.writes().values())
        time.sleep(_REST_SECONDS)
        yield at_most(f"Writes in {_REST_SECONDS} s at rest", sum(operator.api.writes().values()) - written, 0, "")
        bare = operator.bare_seconds(count)
        pace = f"it patched {count / bare:.0f} a second"
        yield at_least("Throughput against a bare loop", bare / now.seconds, 0.2, "", pace)


def _growth(count: int) -> Iterator[Row]:
    """The fabric grows with the jobs, and is cabled alike at both sizes."""
    bursts = []
    for jobs in (count, 10 * count):
        with warm_operator(CURRENT, grouped_fabric(jobs)) as operator:
            bursts.append(operator.burst(jobs))
            yield from _rows_of("now, blocks in groups", bursts[-1], _memory(operator))
    small, large = bursts
    cpu_ratio = sum(large.cpu_seconds.values()) / sum(small.cpu_seconds.values())
    yield at_most("Ten times the jobs", large.seconds / small.seconds, 12, "×", f"{cpu_ratio:.1f}× in CPU time")


def main() -> None:
    parts = {"release": _against_the_release, "growth": _growth}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scale")
    parser.add_argument("jobs", type=int, nargs="?", default=1000, help="the growth part also runs ten times as many")
    parser.add_argument("--only", choices=parts)
    arguments = parser.parse_args()
    if not 10 <= arguments.jobs <= MESHED_JOBS:
        parser.error(f"jobs must be from 10 to {MESHED_JOBS:,}")
    if sys.platform != "linux":
        parser.error("it reads each process's time and memory from /proc, which only Linux has")
    chosen = [parts[arguments.only]] if arguments.only else parts.values()
    report(chain.from_iterable(part(arguments.jobs) for part in chosen))


if __name__ == "__main__":
    main()
