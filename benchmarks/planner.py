"""Auto against its targets. Every speed is a ratio of two measurements from this run."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import yaml

from benchmarks.targets import Row, at_least, at_most, report
from delta_ocs import Problem, clock, plan
from delta_ocs.compiled import always_compile
from delta_ocs.solve.milp.search import Statistics, optimize
from delta_ocs.solve.space import Space
from delta_ocs.workload.iteration import Workload
from testbed import cases

PAPER = ("megatron-177b", "mixtral-8x22b", "megatron-462b", "deepseek-671b")
LARGE = PAPER[2:]
MODES = {"fairShare": False, "rateControl": True}
REPEATS = 5


def case(name: str, *, micro_batches: int | None = None, rate_control: bool = False) -> Problem:
    problem: Problem = cases.problem(name)
    job = replace(problem.job, micro_batches=micro_batches or problem.job.micro_batches)
    return replace(problem, job=job, rate_control=rate_control)


def seconds_of(work: Callable[[], object], repeats: int = REPEATS) -> float:
    """The quickest of some runs, which is the one that the machine disturbed least."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def quality() -> Iterator[Row]:
    plans = {(name, mode): plan(case(name, rate_control=MODES[mode])) for name in cases.BEST_KNOWN for mode in MODES}
    reached = 0
    for (name, mode), found in plans.items():
        known = cases.BEST_KNOWN[name].get(mode, cases.BEST_KNOWN[name]["fairShare"])
        ratio = found.iteration_seconds / known["iterationSeconds"]
        reached += ratio < 1 - 1e-9 or (ratio <= 1 + 1e-9 and found.ports <= known["ports"])
    yield at_least(f"Best known time and ports, of {len(plans)} problems", reached, len(plans), "")
    for mode, most in (("rateControl", 0.01), ("fairShare", 0.5)):
        gaps = [
            each.iteration_seconds / (each.lower_bound_seconds or 0) - 1 for each in (plans[n, mode] for n in PAPER)
        ]
        yield at_most(f"Largest gap on the paper's layouts, {mode}", round(100 * max(gaps), 4), most, "%")


def against_fast() -> Iterator[Row]:
    for name in LARGE:
        problem = case(name, micro_batches=512)
        fast, auto = seconds_of(lambda: plan(problem, "Fast", 600), 3), seconds_of(lambda: plan(problem))  # noqa: B023
        yield at_least(f"{name}: speed against Fast", fast / auto, 20, "×", f"{auto * 1e3:.0f} ms against {fast:.2f} s")


def against_joint(limit_seconds: float) -> Iterator[Row]:
    """Joint's clock stops when it has the gap: before its check, a widening that gains nothing, and the ports."""
    for name in LARGE:
        problem, statistics = case(name, micro_batches=512, rate_control=True), Statistics()
        auto, began = seconds_of(lambda: plan(problem)), clock.now()  # noqa: B023
        space, deadline = Space(problem, Workload(problem.job)).alternating(), began + limit_seconds
        optimize(space, rate_control=True, deadline=deadline, fewest_ports=False, gap=1e-4, statistics=statistics)
        joint, title = statistics.closed_at - began, f"{name}: speed against Joint"
        if joint > limit_seconds:
            note = f"{auto * 1e3:.0f} ms; Joint had a gap of {statistics.gap:.3%} after {limit_seconds:.0f} s"
            yield Row(title, "no ratio", "at least 500×", None, note)
        else:
            note = f"{auto * 1e3:.0f} ms against {joint:.1f} s with {statistics.solver}"
            yield at_least(title, joint / auto, 500, "×", note)


def command(*arguments: str) -> tuple[float, float]:
    """The seconds and megabytes of a Python process."""
    megabytes = []

    def run() -> None:
        with subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"{arguments} failed")
        megabytes.append(usage.ru_maxrss * 1024 / 1e6)

    return seconds_of(run), min(megabytes)


def planned(name: str, micro_batches: int, *, rate_control: bool, replicas: int | None = None) -> tuple[float, float]:
    """The cost of `deltactl plan` on a case, whose first replica may be repeated."""
    fabric, job = yaml.safe_load_all((cases.FOLDER / f"{name}.yaml").read_text())
    fabric["spec"]["rateControl"], job["spec"]["microBatches"] = rate_control, micro_batches
    if replicas:
        first, size = job["spec"]["placement"]["replicas"][0]["blocks"], fabric["spec"]["blocks"][0]
        placement = [[block.replace("r0", f"r{replica}") for block in first] for replica in range(replicas)]
        job["spec"]["placement"] = {"replicas": [{"blocks": blocks} for blocks in placement]}
        fabric["spec"]["blocks"] = [size | {"name": each} for blocks in placement for each in dict.fromkeys(blocks)]
        fabric["spec"]["switches"] = [{"name": f"ocs{index}", "driver": "Mock"} for index in range(8)]
        job["spec"]["gpus"] = size["gpus"] * len(fabric["spec"]["blocks"])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input.yaml")
        path.write_text("\n---\n".join(map(json.dumps, (fabric, job))))
        return command(str(Path(sys.executable).with_name("deltactl")), "plan", str(path))


def whole_command() -> Iterator[Row]:
    for name in LARGE:
        for mode, rate_control in MODES.items():
            (floor, _), (seconds, size) = (
                command("-c", "import numba, pydantic"),
                planned(name, 512, rate_control=rate_control),
            )
            note = f"{seconds:.2f} s against {floor:.2f} s"
            yield at_most(f"{name}, {mode}: command against imports", seconds / floor, 3, "×", note)
            yield at_most(f"{name}, {mode}: command's memory", size, 500, " MB")
    for mode, rate_control in MODES.items():
        small, large = (planned(LARGE[0], 128, rate_control=rate_control, replicas=count)[0] for count in (8, 128))
        note = f"{large:.2f} s against {small:.2f} s"
        yield at_most(f"16,384 GPUs against 1,024, {mode}: command", large / small, 3, "×", note)


def growth() -> Iterator[Row]:
    def peak_bytes(problem: Problem) -> int:
        tracemalloc.start()
        plan(problem)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    for mode, rate_control in MODES.items():
        pairs = [
            [case(name, micro_batches=count, rate_control=rate_control) for count in (512, 5120)] for name in LARGE
        ]
        for what, measure in (("time", lambda problem: seconds_of(lambda: plan(problem))), ("memory", peak_bytes)):
            ratio = max(measure(large) / measure(small) for small, large in pairs)
            yield at_most(f"5,120 micro-batches against 512, {mode}: the solve's {what}", ratio, 12, "×")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--joint-seconds", type=float, default=600, help="Joint's time limit (default: %(default)s)")
    # The commands go first: a child process starts with the peak memory of this one as its own.
    parts = ("whole_command", "quality", "against_fast", "growth", "against_joint")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    rows = [whole_command(), quality(), against_fast(), growth(), against_joint(options.joint_seconds)]
    report(row for name, part in zip(parts, rows) if name in options.only for row in part)


if __name__ == "__main__":
    always_compile()
    main()
