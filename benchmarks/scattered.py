"""Auto on replicas that are scattered over the blocks, beside the last release and the paper's genetic search."""

import argparse
import json
import random
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from benchmarks.released import CURRENT, Version, released
from benchmarks.targets import Row, at_least, at_most, report
from delta_ocs import Job, Problem, Stage, iteration_seconds, plan

REPLICAS = 64
BLOCKS = {False: "own blocks", True: "shared blocks"}
UNCERTAINTY = 0.3
_STAGES = 8


def scattered(replicas: int, *, shared: bool, seed: int = 0, **job_options: Any) -> Problem:
    """Each pipeline is cut at one to three random places, into blocks of its own or blocks drawn from a common set."""
    rng = random.Random(seed)
    placement = []
    for replica in range(replicas):
        cuts = rng.sample(range(1, _STAGES), rng.randint(1, 3))
        blocks = rng.sample(range(replicas), 4) if shared else range(4 * replica, 4 * replica + 4)
        placement.append(tuple(f"b{blocks[sum(cut <= stage for cut in cuts)]}" for stage in range(_STAGES)))
    job = Job(
        stages=tuple(Stage(rng.uniform(0.06, 0.08), rng.uniform(0.12, 0.16), 8e9, 0.02) for _ in range(_STAGES)),
        micro_batches=32,
        activation_bytes=5e7,
        gpus_per_stage=8,
        placement=tuple(placement),
        port_bytes_per_second=5e10,
        **job_options,
    )
    return Problem(job=job, ports=tuple(job.gpus_by_block.items()))


class Solve(NamedTuple):
    """What a plan cost, and how good it is."""

    seconds: float
    cpu_seconds: float
    iteration_seconds: float
    lower_bound_seconds: float
    ports: int

    @property
    def gap_percent(self) -> float:
        return round(100 * (self.iteration_seconds / self.lower_bound_seconds - 1), 4)

    @property
    def cost(self) -> str:
        return f"{self.seconds:.1f} s ({self.cpu_seconds:.1f} s of CPU)"


def solve(problem: Problem) -> Solve:
    """With the default time limit. It uses nothing that the release lacks."""
    began = time.perf_counter()
    began_cpu = time.process_time()
    found = plan(problem)
    return Solve(
        seconds=time.perf_counter() - began,
        cpu_seconds=time.process_time() - began_cpu,
        iteration_seconds=found.iteration_seconds,
        lower_bound_seconds=found.lower_bound_seconds or 0.0,
        ports=found.ports,
    )


def warm_up() -> None:
    """Load or compile the hot loops, which a solve's time leaves out."""
    plan(scattered(16, shared=True), "Auto", 2)


def solve_with(version: Version, **options: object) -> Solve:
    """In a process of its own. The options are those of `scattered`."""
    run = version.run([sys.executable, "-m", "benchmarks.scattered", "--solve", json.dumps(options)])
    if run.exit_code:
        sys.exit(f"the solve with the version '{version.name}' failed:\n{run.output}")
    return Solve(*json.loads(run.output.splitlines()[-1]))


def against_release() -> Iterator[Row]:
    """The release runs every ring both ways, so here the work tree does too."""
    for shared, blocks in BLOCKS.items():
        old = solve_with(released(), replicas=REPLICAS, shared=shared)
        new = solve_with(CURRENT, replicas=REPLICAS, shared=shared, ring="BothWays")
        title = f"{REPLICAS} replicas, {blocks}, BothWays"
        note = f"{new.cost} against {old.cost}"
        yield at_least(f"{title}: speed against the release", old.seconds / new.seconds, 10, "×", note)
        ratio = new.iteration_seconds / old.iteration_seconds
        note = f"{new.iteration_seconds:.4f} s on {new.ports:,} ports against {old.iteration_seconds:.4f} s"
        yield at_most(f"{title}: iteration against the release's", ratio, 1, "×", note)

        # A shorter iteration takes more ports, so ports are compared at the same time.
        problem = scattered(REPLICAS, shared=shared, ring="BothWays")
        slowed = plan(replace(problem, slowdown_tolerance=max(1 / ratio - 1, 0.0)))
        yield at_most(f"{title}: ports for the release's iteration time", slowed.ports, old.ports, "")
        yield at_most(f"{title}: gap", new.gap_percent, 0.5, "%", f"the release's is {old.gap_percent:.2f}%")


def against_fast() -> Iterator[Row]:
    for shared, blocks in BLOCKS.items():
        problem = scattered(REPLICAS, shared=shared)
        auto = solve(problem)
        ratio = auto.iteration_seconds / plan(problem, "Fast").iteration_seconds
        note = f"{auto.cost}, gap {auto.gap_percent:.3f}%"
        yield at_most(f"{REPLICAS} replicas, {blocks}: iteration against Fast's", ratio, 1, "×", note)


def other_jobs() -> Iterator[Row]:
    """Each row is the worst of some seeds, in both kinds of blocks."""
    kinds = [(REPLICAS, ring, rate_control, 3) for ring in ("OneWay", "BothWays") for rate_control in (False, True)]
    for replicas, ring, rate_control, seeds in (*kinds, (16, "OneWay", False, 3), (256, "OneWay", False, 1)):
        solves = []
        for seed in range(seeds):
            for shared in BLOCKS:
                problem = scattered(replicas, shared=shared, seed=seed, ring=ring)
                solves.append(solve(replace(problem, rate_control=rate_control)))
        title = f"{replicas} replicas, {ring}{', rateControl' * rate_control}: largest gap of {len(solves)} jobs"
        slowest = max(solves, key=lambda each: each.cpu_seconds)
        yield at_most(title, max(each.gap_percent for each in solves), 0.5, "%", f"the slowest took {slowest.cost}")


def uncertain() -> Iterator[Row]:
    """Losses are against a nominal plan for each of the true times."""
    for shared, blocks in BLOCKS.items():
        problem = scattered(REPLICAS, shared=shared)
        title = f"{REPLICAS} replicas, {blocks}, {UNCERTAINTY:.0%} uncertain"
        nominal = solve(problem)
        began = time.process_time()
        robust = plan(replace(problem, uncertainty=UNCERTAINTY))
        cpu_seconds = time.process_time() - began
        note = f"{cpu_seconds:.1f} s of CPU against {nominal.cpu_seconds:.1f} s"
        yield at_most(f"{title}: solve time over the nominal", cpu_seconds / nominal.cpu_seconds, 5, "×", note)

        jobs = [problem.job.scaled(each.compute_scale) for each in robust.best_times]
        best_seconds = [plan(replace(problem, job=job)).iteration_seconds for job in jobs]
        losses = []
        for found in (robust, plan(problem, "PropAlloc"), plan(problem, "SqrtAlloc"), plan(problem, "IterHalve")):
            ratio = max(iteration_seconds(job, found.circuits) / best for job, best in zip(jobs, best_seconds))
            losses.append(round(100 * (ratio - 1), 3))
        yield at_most(f"{title}: worst loss", losses[0], min(losses[1:]), "%", "the target is the best baseline's")


def main() -> None:
    parts = {part.__name__: part for part in (against_release, against_fast, other_jobs, uncertain)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--solve", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warm_up()
    if options.solve:
        print(json.dumps(solve(scattered(**options.solve))))
    else:
        report(row for name in options.only for row in parts[name]())


if __name__ == "__main__":
    main()
