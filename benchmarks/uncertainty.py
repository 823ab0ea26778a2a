"""What a plan loses when the job's true compute times are not the ones that it was planned for."""

import argparse
import random
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from statistics import mean

import numpy as np

from benchmarks.planner import MODES, case, seconds_of
from benchmarks.targets import Row, at_least, at_most, report
from delta_ocs import Job, Plan, Problem, iteration_seconds, plan
from delta_ocs.compiled import always_compile
from delta_ocs.simulate.check import BrokenSchedule, check
from delta_ocs.solve.baselines import CLAIMS
from delta_ocs.solve.planner import schedule_on
from delta_ocs.workload.iteration import Workload
from testbed import cases

STAGE_NOISE = 0.05
"""Each stage's own share of error, either way, on top of the common one."""
_SAME_LOSS = 1e-8


def true_jobs(job: Job, uncertainty: float, draws: int, stage_noise: float) -> list[Job]:
    """Both ends of the range, and seeded draws between them."""
    rng = random.Random(0)
    scales = [1 - uncertainty, 1 + uncertainty, *(1 + rng.uniform(-1, 1) * uncertainty for _ in range(draws))]
    jobs = []
    for scale in scales:
        stages = tuple(stage.scaled(scale * (1 + rng.uniform(-1, 1) * stage_noise)) for stage in job.stages)
        jobs.append(replace(job, stages=stages))
    return jobs


def true_seconds(job: Job, found: Plan) -> float | None:
    """With the plan's rates if it has any. None if they overload a link or a NIC at these times."""
    if found.rates is None:
        return iteration_seconds(job, found.circuits)
    workload = Workload(job)
    counts = np.array([found.circuits[link] for link in job.links])
    try:
        return check(workload, counts, schedule_on(workload, found.circuits, found.rates))[0]
    except BrokenSchedule:
        return None


class Truth:
    """Some true times of a problem, and the best iteration for each."""

    def __init__(self, problem: Problem, jobs: list[Job]) -> None:
        self._jobs = jobs
        self._best_seconds = [plan(replace(problem, job=job)).iteration_seconds for job in jobs]

    def losses(self, found: Plan) -> list[float]:
        """Where a plan's rates overload a link, the network is taken to share it fairly."""
        times = (true_seconds(job, found) or iteration_seconds(job, found.circuits) for job in self._jobs)
        return [max(seconds / best - 1, 0.0) for seconds, best in zip(times, self._best_seconds)]

    def overloads(self, found: Plan) -> int:
        """The true times at which the plan's rates cannot be followed."""
        return sum(true_seconds(job, found) is None for job in self._jobs)


def measure(mode: str, uncertainty: float, draws: int) -> Iterator[Row]:
    """Prints a line for each case, and then gives the mode's totals."""
    no_worse = 0
    slowdowns = []
    understated = []
    overloads = dict.fromkeys(("Nominal", "Robust", "Robust, with noise"), 0)
    for name in cases.BEST_KNOWN:
        exact = case(name, rate_control=MODES[mode])
        uncertain = replace(exact, uncertainty=uncertainty)
        plans = {"Nominal": plan(exact), "Robust": plan(uncertain)} | {each: plan(exact, each) for each in CLAIMS}
        common = Truth(exact, true_jobs(exact.job, uncertainty, draws, 0.0))
        noisy = Truth(exact, true_jobs(exact.job, uncertainty, draws, STAGE_NOISE))
        worst = {title: max(common.losses(found)) for title, found in plans.items()}
        cells = [f"{worst[title]:.2%}, {max(noisy.losses(found)):.2%}, {found.ports}" for title, found in plans.items()]
        slowdowns.append(seconds_of(partial(plan, uncertain)) / seconds_of(partial(plan, exact)))
        print(f"| {name}, {mode} | {' | '.join(cells)} | {slowdowns[-1]:.1f}× |", flush=True)

        no_worse += worst["Robust"] <= min(worst[each] for each in CLAIMS) + _SAME_LOSS
        understated.append(worst["Robust"] - (plans["Robust"].worst_loss or 0.0))
        overloads["Nominal"] += common.overloads(plans["Nominal"])
        overloads["Robust"] += common.overloads(plans["Robust"])
        overloads["Robust, with noise"] += noisy.overloads(plans["Robust"])
    total = len(cases.BEST_KNOWN)
    yield at_least(f"{mode}: cases with a worst loss no higher than the best baseline's", no_worse, total, "")
    yield at_most(f"{mode}: solve time over the nominal", max(slowdowns), 5, "×", f"{mean(slowdowns):.1f}× on average")
    yield Row(f"{mode}: the most that a drawn loss exceeds worstLoss", f"{100 * max(understated):.3f} points")
    if MODES[mode]:
        others = ", ".join(f"{title}: {count}" for title, count in overloads.items() if title != "Robust")
        yield at_most(
            f"True times, of {total * (draws + 2)}, at which rates overload", overloads["Robust"], 0, "", others
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--uncertainty", type=float, default=0.3, help="as a share (default: %(default)s)")
    parser.add_argument("--draws", type=int, default=18, help="true times for each case (default: %(default)s)")
    options = parser.parse_args()
    print("Each cell: the worst loss, the same with each stage's own noise, and the ports.\n")
    print(f"| Case | Nominal | Robust | {' | '.join(CLAIMS)} | Solve time |\n|---|{'--:|' * (len(CLAIMS) + 3)}")
    rows = [row for mode in MODES for row in measure(mode, options.uncertainty, options.draws)]
    print()
    report(rows)


if __name__ == "__main__":
    always_compile()
    main()
