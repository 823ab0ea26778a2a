"""From a problem to a plan, by the algorithm asked for."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from delta_ocs import clock
from delta_ocs.compiled import Ints
from delta_ocs.simulate.check import BrokenSchedule, check
from delta_ocs.simulate.rates import Rate, rates_of, replay
from delta_ocs.simulate.schedule import Schedule, Segment
from delta_ocs.simulate.simulator import Simulator
from delta_ocs.solve.algorithms import Algorithm
from delta_ocs.solve.auto.search import search
from delta_ocs.solve.baselines import baseline
from delta_ocs.solve.genetic import evolve
from delta_ocs.solve.problem import BestTime, Found, Plan, Problem
from delta_ocs.solve.space import Space
from delta_ocs.workload.errors import PlanningError, TooManyTasks
from delta_ocs.workload.iteration import Workload
from delta_ocs.workload.job import Job, Link

_RESERVE = 0.05
"""The share of the time limit that a search leaves unused, for the step that it is in when its time is up."""
_SETUPS_TO_FINISH = {False: 4, True: 16}
"""It also leaves this multiple of the setup's time, to simulate its plan or, under rate control, to check it."""


def plan(problem: Problem, algorithm: Algorithm = "Auto", time_limit_seconds: float = 60.0) -> Plan:
    """The best topology that the algorithm finds in the time. Raises PlanningError if there is none."""
    if algorithm == "Joint" and not problem.rate_control:
        raise PlanningError("Joint plans rates for the hosts to enforce, and the fabric does not have rateControl")
    if algorithm == "Joint" and problem.uncertainty:
        raise PlanningError("Joint plans rates for exact times; set its uncertainty to 0%, or use Auto")
    if problem.at_least and algorithm != "Auto":
        raise PlanningError(f"{algorithm} cannot keep circuits that the job has already; Auto can")
    if problem.job.has_wide_groups:
        if algorithm == "Joint":
            raise PlanningError("Joint plans rates, and groups that span replicas follow none; use Auto")
        problem = replace(problem, rate_control=False)
    try:
        return _plan(problem, algorithm, time_limit_seconds)
    except TooManyTasks:
        if not problem.rate_control or algorithm != "Auto":
            raise
    # Rates need every transfer in one DAG. Fair sharing does with less.
    fair = _plan(replace(problem, rate_control=False), algorithm, time_limit_seconds)
    return replace(fair, summary=f"It has too many transfers for rates, so it shares fairly. {fair.summary}")


def _plan(problem: Problem, algorithm: Algorithm, time_limit_seconds: float) -> Plan:
    started = clock.now()
    workload = Workload(problem.job)
    space = Space(problem, workload).alternating()
    if min(space.spare(space.least), default=0) < 0:
        raise PlanningError("the circuits that it must have are more than its ports allow")
    if problem.rate_control and algorithm == "Auto":
        workload.check_size(space.simulator.iteration.classes, space.simulator.iteration.tasks)
    ideal_seconds = space.ideal_seconds
    compute_seconds = space.simulator.at_rate(math.inf).iteration_seconds
    reserve = _RESERVE * time_limit_seconds + _SETUPS_TO_FINISH[problem.rate_control] * (clock.now() - started)
    deadline = started + max(time_limit_seconds - reserve, time_limit_seconds / 2)
    found = _search(space, algorithm, deadline, time_limit_seconds)
    rates = None
    summary = found.summary
    if found.schedule is None:
        seconds = space.simulator_for(found.circuits).fair(found.circuits).iteration_seconds
    else:
        try:
            seconds, rates = _checked(space, found.circuits, found.schedule)
        except BrokenSchedule as error:
            if problem.uncertainty:
                # Fair sharing, written out as rates, would be safe only at the job's own times.
                shared = _plan(replace(problem, rate_control=False), algorithm, max(deadline - clock.now(), 0.0))
                why = f"The rates that {algorithm} found fail their check, so it shares fairly: {error}."
                return replace(shared, summary=f"{why} {shared.summary}")
            summary = f"The rates that {algorithm} found fail their check, so fair ones stand in: {error}."
            fair = space.simulator_for(found.circuits).fair_schedule(found.circuits)
            try:
                seconds, rates = _checked(space, found.circuits, fair)
            except BrokenSchedule:
                raise PlanningError(f"the rates that {algorithm} found fail their check: {error}") from error
            if found.best_times:
                found = replace(found, worst_loss=max(seconds / found.best_times[0].seconds - 1, 0.0))
    return Plan(
        circuits=dict(zip(problem.job.links, found.circuits.tolist())),
        iteration_seconds=seconds,
        ideal_seconds=ideal_seconds,
        compute_seconds=compute_seconds,
        lower_bound_seconds=found.lower_bound_seconds and min(found.lower_bound_seconds, seconds),
        rates=rates,
        worst_loss=found.worst_loss,
        best_times=found.best_times,
        summary=summary,
    )


def _checked(space: Space, circuits: Ints, schedule: Schedule) -> tuple[float, tuple[Rate, ...]]:
    seconds, ready = check(space.workload, circuits, schedule)
    return seconds, rates_of(space.workload, schedule, ready)


def _search(space: Space, algorithm: Algorithm, deadline: float, time_limit_seconds: float) -> Found:
    if not space.sizes:
        found = Found(np.zeros(0, np.int64), "The job lies in one block and needs no circuits.")
        if algorithm != "Auto":
            return found
        return replace(found, best_times=(BestTime(1.0, space.ideal_seconds),), worst_loss=0.0)
    if algorithm == "Auto":
        return search(space, deadline, time_limit_seconds)
    if algorithm == "Fast":
        evolved = evolve(space, deadline=deadline)
        ending = "converged" if evolved.converged else "reached its time limit"
        summary = f"Fast {ending} after {evolved.generations} generations and {evolved.simulations} simulations."
        return Found(space.circuits(evolved.counts), summary)
    if algorithm == "Topo" or algorithm == "Joint":
        from delta_ocs.solve.milp.search import optimize  # Most plans need no solver.

        return optimize(space, rate_control=algorithm == "Joint", deadline=deadline)
    return Found(baseline(space, algorithm), f"{algorithm} dealt the ports by traffic volume.")


def iteration_seconds(job: Job, circuits: Mapping[Link, int]) -> float:
    """The job's iteration time on a topology, under fair sharing."""
    counts = _counts(job, circuits)
    return Simulator(Workload(job).iteration(counts)).fair(counts).iteration_seconds


def transfers(job: Job, circuits: Mapping[Link, int], rates: Sequence[Rate] | None = None) -> dict[str, list[Segment]]:
    """The (start, end, bytes per second) of every transfer between blocks, at a plan's rates or under fair sharing."""
    workload = Workload(job)
    return schedule_on(workload, circuits, rates).by_transfer(job, workload.channels)


def schedule_on(workload: Workload, circuits: Mapping[Link, int], rates: Sequence[Rate] | None) -> Schedule:
    """When each transfer runs on a topology: at these rates or, without any, under fair sharing."""
    counts = _counts(workload.job, circuits)
    return Simulator(workload.iteration(counts)).fair_schedule(counts) if rates is None else replay(workload, rates)


def _counts(job: Job, circuits: Mapping[Link, int]) -> Ints:
    for a, b in job.links:
        if circuits.get((a, b), 0) < 1:
            raise PlanningError(f"blocks {a} and {b} talk, and have no circuit")
    return np.array([circuits[link] for link in job.links], np.int64)
