"""Topo and Joint: start from Fast, solve for time and then for ports, and keep the best plan that is verified."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from delta_ocs import clock
from delta_ocs.compiled import Floats
from delta_ocs.simulate.check import BrokenSchedule, check
from delta_ocs.simulate.schedule import Schedule
from delta_ocs.solve.baselines import CLAIMS, deal, traffic
from delta_ocs.solve.genetic import evolve
from delta_ocs.solve.linear import Program, Solution
from delta_ocs.solve.milp.frame import Frame, TooLarge
from delta_ocs.solve.milp.intervals import Cell, IntervalModel
from delta_ocs.solve.milp.polish import polish
from delta_ocs.solve.milp.pruning import Grid, contenders, grid_of
from delta_ocs.solve.milp.solvers import Solver, SolverName
from delta_ocs.solve.problem import ROUNDING, Found
from delta_ocs.solve.space import Counts, Space

# Shares of the time that is left when each step begins.
_FAST_SHARE = 0.5
_TIME_SHARE = 0.7
_PORTS_SHARE = 0.8
_HEADROOM = 1e-3
"""The share by which a model's horizon passes the time of the plan that it starts from."""
_MAX_TASKS = 100_000
"""Past this, no model fits the limit on its size, and Fast gets all the time."""


@dataclass
class Statistics:
    """What the solver did about the first objective. Its figures hold for its model, not for every topology."""

    solver: SolverName = "HiGHS"
    variables: int = 0
    rows: int = 0
    coefficients: int = 0
    """These three are of the first model, before any widening."""
    start_seconds: float = math.inf
    """The iteration time of the hot start or, without one, of the simulation that gave the anchors."""
    hot_start_accepted: bool = False
    """Whether the solver found the model feasible with the hot start's topology and order of events."""
    objective_seconds: float = math.inf
    gap: float = math.inf
    solve_seconds: float = 0.0
    """Building and solving, without Fast, the polish and the second objective."""
    closed_at: float = math.inf
    """The clock.now() at which the solver had brought `objective_seconds` within the gap, if it did."""
    widenings: int = 0
    timed_out: bool = False
    """Whether any step, Fast and the second objective included, was cut short."""


class _Candidate(NamedTuple):
    counts: Counts
    seconds: float
    schedule: Schedule | None = None


def optimize(
    space: Space,
    *,
    rate_control: bool,
    deadline: float,
    hot_start: bool = True,
    prune: bool = True,
    one_grid: bool = False,
    fewest_ports: bool = True,
    gap: float = 1e-6,
    solver: SolverName | None = None,
    statistics: Statistics | None = None,
) -> Found:
    """The best plan by the deadline, a clock.now(). `statistics` is filled in.

    `one_grid` puts every transfer on one sequence of intervals, as the paper does. It is far slower, and no better.
    Without `fewest_ports`, the first objective has all the time.
    """
    search = _Search(space, rate_control, deadline, gap, Solver(solver), statistics or Statistics())
    start = search.run_fast() if hot_start else search.simulate(_proportional(space))
    try:
        search.run(start, hot_start=hot_start, prune=prune, one_grid=one_grid, fewest_ports=fewest_ports)
    except TooLarge as error:
        search.notes.append(f"The {'widened ' if search.statistics.variables else ''}model {error}.")
    return search.found("the hot start from Fast" if hot_start else "a proportional topology")


def _proportional(space: Space) -> Counts:
    weights = np.zeros(len(space.sizes))
    np.maximum.at(weights, space.link_class, traffic(space))
    return deal(space, weights.tolist(), CLAIMS["PropAlloc"])


def _better(start: Solution, solution: Solution) -> Solution:
    """A solver that runs out of time can end with less than it was given."""
    if start.objective < solution.objective:
        return replace(solution, values=start.values, objective=start.objective)
    return solution


class _Search:
    def __init__(
        self, space: Space, rate_control: bool, deadline: float, gap: float, solver: Solver, statistics: Statistics
    ) -> None:
        self.space = space
        self.rate_control = rate_control
        self.deadline = deadline
        self.gap = gap
        self.solver = solver
        self.statistics = statistics
        self.candidates: list[_Candidate] = []
        self.starts = 0
        """How many of the candidates are not the solver's."""
        self.notes: list[str] = []

    def until(self, share: float) -> float:
        now = clock.now()
        return now + share * (self.deadline - now)

    def simulate(self, counts: Counts) -> _Candidate:
        seconds = self.space.simulator.fair(self.space.circuits(counts)).iteration_seconds
        self.candidates.append(_Candidate(counts, seconds))
        return self.candidates[-1]

    def run_fast(self) -> _Candidate:
        """The start is Fast's best time. Were it the plan within the tolerance, the tolerance would be spent twice."""
        space = self.space
        deadline = self.until(_FAST_SHARE if space.simulator.iteration.tasks <= _MAX_TASKS else 1.0)
        spaces = [space]
        if space.problem.slowdown_tolerance:
            spaces.insert(0, Space(replace(space.problem, slowdown_tolerance=0.0), space.workload, space.link_class))
            spaces[0].simulator = space.simulator
        for index, each in enumerate(spaces):
            now = clock.now()
            evolved = evolve(each, deadline=now + (deadline - now) / (len(spaces) - index))
            self.statistics.timed_out |= not evolved.converged
            self.simulate(evolved.counts)
        return min(self.candidates, key=lambda candidate: candidate.seconds)

    def run(self, start: _Candidate, *, hot_start: bool, prune: bool, one_grid: bool, fewest_ports: bool) -> None:
        """Widen the pruned model while it has no solution, or while that gains time."""
        space = self.space
        iteration = self.space.simulator.iteration
        statistics = self.statistics
        self.starts = len(self.candidates)
        statistics.start_seconds = start.seconds
        if iteration.tasks > _MAX_TASKS:
            raise TooLarge(f"would have {iteration.tasks:,} tasks, past the limit of {_MAX_TASKS:,}")
        deadline = self.until(_TIME_SHARE if fewest_ports else 1.0)
        simulated = space.simulator.fair(space.circuits(start.counts))
        groups = contenders(iteration, one_grid=one_grid)
        best: tuple[IntervalModel, Floats] | None = None
        grids: list[Grid] | None = None
        for margin in (0, *(2**power for power in range(1, 20))):
            began = clock.now()
            narrower = grids
            grids = []
            # Equal rates on a link can be slower than the simulation, so the horizon widens too.
            horizon = space.problem.slowest_accepted(start.seconds) * (1 + _HEADROOM * (1 + margin**2 * (not best)))
            try:
                frame = Frame(space, horizon, deadline)
                for tasks in groups:
                    frame.check_size()
                    grids.append(grid_of(iteration, tasks, simulated, margin if prune else None))
                if best and grids == narrower:
                    break
                model = IntervalModel(frame, grids, rate_control=self.rate_control)
            except TooLarge:
                statistics.timed_out |= clock.now() > deadline
                if not best:
                    raise
                break
            statistics.widenings += margin > 0
            solution = self.minimize_time(model, start.counts if hot_start else None, best, deadline)
            statistics.solve_seconds += clock.now() - began
            statistics.timed_out |= solution.timed_out
            if solution.values is not None:
                seconds = solution.objective * frame.unit_seconds
                statistics.gap = max(1 - solution.bound / solution.objective, 0.0) if solution.objective else 0.0
                if seconds >= statistics.objective_seconds * (1 - self.gap - ROUNDING):
                    break
                best = (model, solution.values)
                statistics.objective_seconds = seconds
                statistics.closed_at = math.inf if solution.timed_out else clock.now()
                self.verify(model, solution.values)
            if solution.timed_out:
                break
        if best and fewest_ports:
            self.minimize_ports(*best)

    def minimize_time(
        self, model: IntervalModel, hot: Counts | None, best: tuple[IntervalModel, Floats] | None, deadline: float
    ) -> Solution:
        """A start gives the integers, and a linear program the rest. Under rate control that alone often gains."""
        program = model.program
        statistics = self.statistics
        first = Solution()
        if not statistics.variables:
            statistics.variables = len(program.cost)
            statistics.rows = len(program.row_lower)
            statistics.coefficients = len(program.columns)
        cells: set[Cell]
        if best:
            cells = {cell for cell, active in best[0].active.items() if best[1][active] > 0.5}
            first = self.solver.solve(program.fixed(model.integers(best[0].frame.counts(best[1]), cells)), deadline)
        elif hot:
            cells = {(task, number) for grid in model.grids for task, used in grid.anchors.items() for number in used}
            first = self.solver.solve(program.fixed(model.integers(hot, cells)), deadline)
            statistics.hot_start_accepted = first.values is not None
            if first.values is None:  # Where a NIC binds, max-min rates are not equal. The topology still serves.
                halfway = (clock.now() + deadline) / 2
                first = self.solver.solve(program.fixed(model.integers(hot, None)), halfway, self.gap)
                statistics.timed_out |= first.timed_out
        return self.improve(model, program, first, deadline)

    def improve(self, model: IntervalModel, program: Program, start: Solution, deadline: float) -> Solution:
        """Solve small parts first. With the order of events held, only the topology is left. With the links on which
        nothing contends held, their pipelines drop out."""
        order = list(model.active.values())
        quiet = model.quiet_circuits()
        for held in (order + quiet, order, quiet) if order and quiet else (order,):
            if held and start.values is not None:
                part = program.fixed({variable: round(start.values[variable]) for variable in held})
                now = clock.now()
                start = _better(start, self.solver.solve(part, now + (deadline - now) / 3, self.gap, start.values))
                self.statistics.timed_out |= start.timed_out
        return _better(start, self.solver.solve(program, deadline, self.gap, start.values))

    def minimize_ports(self, model: IntervalModel, values: Floats) -> None:
        frame = model.frame
        fastest = values[frame.makespan]
        if self.rate_control:  # The polished time, which the solver's tolerances have not flattered.
            fastest = max(fastest, min(each.seconds for each in self.candidates) / frame.unit_seconds)
        program = frame.fewest_ports(self.space.problem.slowest_accepted(fastest))
        start = Solution(values, self.space.ports(frame.counts(values)))
        solution = self.improve(model, program, start, self.until(_PORTS_SHARE))
        self.statistics.timed_out |= solution.timed_out
        if solution.values is not None and frame.counts(solution.values) != frame.counts(values):
            self.verify(model, solution.values)

    def verify(self, model: IntervalModel, values: Floats) -> None:
        """A candidate's time is the simulator's or the check's, never the solver's."""
        counts = model.frame.counts(values)
        self.simulate(counts)
        if self.rate_control:
            schedule = polish(model, values, self.solver, self.until(_PORTS_SHARE))
            try:
                seconds = check(self.space.workload, self.space.circuits(counts), schedule).iteration_seconds
            except BrokenSchedule as error:
                self.notes.append(f"One of the solver's schedules failed its check and was dropped: {error}.")
            else:
                self.candidates.append(_Candidate(counts, seconds, schedule))

    def found(self, origin: str) -> Found:
        space = self.space
        statistics = self.statistics
        statistics.solver = self.solver.name
        start = self.choose(self.candidates[: self.starts])
        best = self.choose(self.candidates)
        name = "Joint" if self.rate_control else "Topo"
        if statistics.variables:
            name += f" with {self.solver.name}"
        ending = "reached its time limit" if statistics.timed_out else "finished"
        if best is start:
            outcome = f"kept {origin}"
        else:
            change = best.seconds / start.seconds - 1 if start.seconds else 0.0
            ports = space.ports(best.counts)
            outcome = f"improved on {origin}: {change:+z.3%} in time, {ports - space.ports(start.counts):+} ports"
        summary = " ".join(filter(None, [f"{name} {ending} and {outcome}.", self.solver.fallback, *self.notes[:2]]))
        circuits = space.circuits(best.counts)
        schedule = best.schedule
        if self.rate_control and schedule is None:
            schedule = space.simulator.fair_schedule(circuits)
        return Found(circuits, summary, schedule)

    def choose(self, candidates: list[_Candidate]) -> _Candidate:
        """The fewest ports within the tolerance, then the best time, then the first found."""
        slowest = self.space.problem.slowest_accepted(min(each.seconds for each in candidates))
        accepted = [each for each in candidates if each.seconds <= slowest]
        fewest = min(self.space.ports(each.counts) for each in accepted)
        lean = [each for each in accepted if self.space.ports(each.counts) == fewest]
        fastest = min(each.seconds for each in lean)
        return next(each for each in lean if each.seconds <= fastest * (1 + ROUNDING))
