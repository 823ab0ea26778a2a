"""Reads generated logs and profiler traces of 10 MB and 1 GB with deltactl profile, and compares the peak memory.

Usage: python -m benchmarks.runs [MEGABYTES]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path
from typing import NamedTuple

from benchmarks.targets import Row, at_most, report

_SMALL_MEGABYTES = 10
_LARGE_MEGABYTES = 1000
_MEMORY_RATIO = 1.5
_GPUS = 64
_MICRO_BATCHES = 8
_OPERATORS_IN_A_PASS = 50
_JOB = {
    "apiVersion": "delta-ocs.dev/v1alpha1",
    "kind": "TrainingJob",
    "metadata": {"name": "gpt"},
    "spec": {
        "fabric": "main",
        "gpus": _GPUS,
        "parallelism": {"pipeline": 4},
        "microBatches": _MICRO_BATCHES,
        "profile": {"activationSize": "8Mi", "stages": [{"forward": "1s", "backward": "2s", "gradientSize": "10Mi"}]},
    },
}


class Form(NamedTuple):
    """A kind of file: what opens it, the text of each step, and what closes it."""

    opening: str
    step: Callable[[int], str]
    closing: str = ""


def _iteration(number: int) -> str:
    return (
        f" iteration {number:8d}/99999999 | consumed samples: {128 * number:12d} |"
        f" elapsed time per iteration (ms): {1000 + number % 7}.0 | learning rate: 1.000000E-04 |"
        " global batch size:   128 | lm loss: 2.500000E+00 | number of skipped iterations:   0 |\n"
    )


def _timed_iteration(number: int) -> str:
    lines = ["times across ranks (ms):"]
    for name, milliseconds in {"forward-compute": 240, "backward-compute": 480, "forward-recv": 9}.items():
        lines.append(f"  {name}:")
        lines += [f"     rank {rank:2d}: {milliseconds}.00" for rank in range(_GPUS)]
    return _iteration(number) + "\n".join(lines) + "\n"


def _event(category: str, name: str, start: int, duration: int, **arguments: int) -> str:
    thread = 7 if category == "kernel" else 1
    fields = {"ph": "X", "cat": category, "name": name, "pid": 1, "tid": thread, "ts": start, "dur": duration}
    return json.dumps(fields | {"args": arguments}) + ",\n"


def _traced_step(number: int) -> str:
    """Each operator launches one kernel. Every second pass is a backward one."""
    operators = 2 * _MICRO_BATCHES * _OPERATORS_IN_A_PASS
    events = [_event("user_annotation", f"ProfilerStep#{number}", number * operators * 1000, operators * 1000)]
    for index in range(number * operators, (number + 1) * operators):
        start = index * 1000
        if index // _OPERATORS_IN_A_PASS % 2:
            events.append(_event("cpu_op", "autograd::engine::evaluate_function: MmBackward0", start + 1, 90))
        events.append(_event("cpu_op", "aten::mm", start + 10, 50))
        events.append(_event("cuda_runtime", "cudaLaunchKernel", start + 20, 10, correlation=index))
        events.append(_event("kernel", "sm90_xmma_gemm_bf16bf16_bf16f32", start + 100, 700, correlation=index))
    return "".join(events)


_ARGUMENTS = f"------ arguments ------\n  world_size ...... {_GPUS}\n------ end of arguments ------\n"
_RANK = json.dumps({"backend": "nccl", "rank": 0, "world_size": _GPUS})
_FORMS = {
    "log of iterations": Form(_ARGUMENTS, _iteration),
    "log with every rank's timers": Form(_ARGUMENTS, _timed_iteration),
    "trace": Form(f'{{"distributedInfo": {_RANK}, "traceEvents": [\n', _traced_step, '{"ph": "M"}]}\n'),
}


def _write(path: Path, form: Form, megabytes: int) -> None:
    with path.open("w") as file:
        written = file.write(form.opening)
        for number in count(1):
            written += file.write(form.step(number))
            if written >= megabytes * 10**6:
                break
        file.write(form.closing)


def _profile(job: Path, run: Path) -> tuple[float, float]:
    """The peak resident megabytes and the seconds of the whole command."""
    command = [str(Path(sys.executable).with_name("deltactl")), "profile", str(job), str(run)]
    started = time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        assert process.stderr
        messages = process.stderr.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(messages)
    return usage.ru_maxrss * 1024 / 1e6, time.monotonic() - started


def _rows(folder: Path, large_megabytes: int) -> Iterator[Row]:
    job = folder / "job.json"
    job.write_text(json.dumps(_JOB))
    run = folder / "run"
    for name, form in _FORMS.items():
        _write(run, form, _SMALL_MEGABYTES)
        _profile(job, run)  # A first run may compile the simulator, which takes memory of its own.
        small_peak, small_seconds = _profile(job, run)
        _write(run, form, large_megabytes)
        large_peak, large_seconds = _profile(job, run)
        print(
            f"{name}: {_SMALL_MEGABYTES} MB in {small_seconds:.1f}s and {small_peak:.0f} MB of memory, "
            f"{large_megabytes} MB in {large_seconds:.1f}s and {large_peak:.0f} MB",
            flush=True,
        )
        yield at_most(f"{name}: peak memory, large over small", large_peak / small_peak, _MEMORY_RATIO, "×")


if __name__ == "__main__":
    if sys.argv[2:] or not all(each.isdecimal() for each in sys.argv[1:]):
        sys.exit("usage: python -m benchmarks.runs [MEGABYTES]")
    with tempfile.TemporaryDirectory() as scratch:
        report(list(_rows(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else _LARGE_MEGABYTES)))
