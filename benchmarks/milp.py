"""The figures of docs/milp.md, on the problems in testbed/cases: python -m benchmarks.milp [--seconds 30]"""

import argparse
import resource
from dataclasses import replace

from delta_ocs import clock
from delta_ocs.compiled import always_compile
from delta_ocs.simulate.check import check
from delta_ocs.solve.milp.frame import Frame
from delta_ocs.solve.milp.intervals import IntervalModel
from delta_ocs.solve.milp.pruning import contenders, grid_of
from delta_ocs.solve.milp.search import Statistics, optimize
from delta_ocs.solve.space import Space
from delta_ocs.workload.iteration import Workload
from testbed import cases

SMALL = ("pair", "ring3", "one-replica")
PAPER = ("megatron-177b", "mixtral-8x22b", "megatron-462b", "deepseek-671b")


def print_size(micro_batches: int) -> None:
    problem = cases.problem("deepseek-671b")
    job = replace(problem.job, micro_batches=micro_batches)
    space = Space(replace(problem, job=job), Workload(job)).alternating()
    iteration, simulated = space.simulator.iteration, space.simulator.fair(space.circuits([8] * len(space.sizes)))
    for one_grid in (False, True):
        grids = [grid_of(iteration, tasks, simulated, 0) for tasks in contenders(iteration, one_grid=one_grid)]
        program = IntervalModel(Frame(space, simulated.iteration_seconds), grids, rate_control=True).program
        print(
            f"{micro_batches=} {one_grid=}: {len(program.cost):,} variables, {len(program.row_lower):,} rows,",
            f"{sum(len(window) for grid in grids for window in grid.windows.values()):,} cells of",
            f"{sum(len(grid.windows) * (2 * len(grid.windows) - 1) for grid in grids):,} unpruned",
        )


def print_solve(name: str, rate_control: bool, limit_seconds: float) -> None:
    problem, best = cases.problem(name), cases.BEST_KNOWN[name]["rateControl" if rate_control else "fairShare"]
    space, statistics, began = Space(problem, Workload(problem.job)).alternating(), Statistics(), clock.now()
    found = optimize(
        space,
        rate_control=rate_control,
        deadline=began + limit_seconds,
        hot_start=name in PAPER,
        solver="HiGHS",
        statistics=statistics,
    )
    took = clock.now() - began
    if found.schedule is None:
        seconds = space.simulator.fair(found.circuits).iteration_seconds
    else:
        seconds = check(space.workload, found.circuits, found.schedule).iteration_seconds
    print(
        f"{name}: {took:.1f} s, of which first objective {statistics.solve_seconds:.1f} s, gap {statistics.gap:.3%};",
        f"against best known: objective {statistics.objective_seconds / best['iterationSeconds'] - 1:+.4%},",
        f"plan {seconds / best['iterationSeconds'] - 1:+.4%}, {2 * found.circuits.sum()} ports to {best['ports']};",
        f"hot start accepted: {statistics.hot_start_accepted}.\n  {found.summary}",
        flush=True,
    )


if __name__ == "__main__":
    always_compile()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30.0, help="the time limit of each solve")
    arguments = parser.parse_args()
    for count in (32, 128, 512):
        print_size(count)
    for case in SMALL + PAPER:
        for joint in (False, True):
            print_solve(case, joint, arguments.seconds)
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MiB")
