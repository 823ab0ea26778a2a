"""From a problem to a plan, by the algorithm asked for."""

import math
import time
from collections.abc import Mapping
from typing import Literal

import numpy as np

from delta_ocs.simulate.simulator import Simulator
from delta_ocs.solve.genetic import evolve
from delta_ocs.solve.problem import Plan, Problem
from delta_ocs.solve.space import Space
from delta_ocs.workload.iteration import Workload
from delta_ocs.workload.job import Job, Link, PlanningError

Algorithm = Literal["Auto", "Fast"]


def plan(problem: Problem, algorithm: Algorithm = "Auto", time_limit_seconds: float = 60.0) -> Plan:
    """The best topology that the algorithm finds in the time. Raises PlanningError if there is none."""
    space = Space(problem, Workload(problem.job))
    simulator = space.simulator
    ideal_seconds = simulator.ideal().iteration_seconds
    # The clock starts after the first simulation, which compiles the simulator on a new installation.
    deadline = time.monotonic() + time_limit_seconds
    if problem.job.links:
        evolved = evolve(space, deadline=deadline)
        circuits = space.circuits(evolved.counts)
        ending = "converged" if evolved.converged else "reached its time limit"
        summary = f"Fast {ending} after {evolved.generations} generations and {evolved.simulations} simulations."
    else:
        circuits, summary = np.zeros(0, np.int64), "The job lies in one block and needs no circuits."
    return Plan(
        circuits=dict(zip(problem.job.links, circuits.tolist())),
        iteration_seconds=simulator.fair(circuits).iteration_seconds,
        ideal_seconds=ideal_seconds,
        compute_seconds=simulator.at_rate(math.inf).iteration_seconds,
        summary=summary,
    )


def iteration_seconds(job: Job, circuits: Mapping[Link, int]) -> float:
    """The job's iteration time on a topology, under fair sharing."""
    for a, b in job.links:
        if circuits.get((a, b), 0) < 1:
            raise PlanningError(f"blocks {a} and {b} talk, and have no circuit")
    counts = np.array([circuits[link] for link in job.links], np.int64)
    return Simulator(Workload(job).iteration(counts)).fair(counts).iteration_seconds
