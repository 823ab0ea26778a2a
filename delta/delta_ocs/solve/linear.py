"""Sparse linear programs, with or without integers, and their solution by HiGHS."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from delta_ocs import clock
from delta_ocs.compiled import Floats
from delta_ocs.solve.interrupts import interruptibly

Terms = Iterable[tuple[int, float]]
"""Pairs of a variable and its coefficient. No variable comes twice."""

LINEAR_TOLERANCE = 1e-9
"""How far a program without integers may break a row."""
THREADS = 2
"""For one solve. By default a solver starts one for each of the machine's cores, whatever its container may use."""


class SolverError(RuntimeError):
    """A solver broke down, so nothing is known of whether the program has a solution."""


@dataclass
class Program:
    """A minimization, built a variable and a row at a time."""

    cost: list[float] = field(default_factory=list)
    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    integer: list[bool] = field(default_factory=list)
    row_lower: list[float] = field(default_factory=list)
    row_upper: list[float] = field(default_factory=list)
    row_first: list[int] = field(default_factory=lambda: [0])
    columns: list[int] = field(default_factory=list)
    coefficients: list[float] = field(default_factory=list)

    def variable(self, lower: float = 0.0, upper: float = math.inf, *, cost: float = 0.0, integer: bool = False) -> int:
        """Add a variable, and return its number."""
        self.cost.append(cost)
        self.lower.append(lower)
        self.upper.append(upper)
        self.integer.append(integer)
        return len(self.cost) - 1

    def row(self, terms: Terms, lower: float = -math.inf, upper: float = math.inf) -> None:
        """Keep a weighted sum of variables between two bounds."""
        for column, coefficient in terms:
            self.columns.append(column)
            self.coefficients.append(coefficient)
        self.row_first.append(len(self.columns))
        self.row_lower.append(lower)
        self.row_upper.append(upper)

    def fixed(self, values: Mapping[int, float]) -> "Program":
        """The same rows, with some variables held at these values."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        integer = self.integer.copy()
        for variable, value in values.items():
            lower[variable] = value
            upper[variable] = value
            integer[variable] = False
        return replace(self, lower=lower, upper=upper, integer=integer)

    def aiming(self, cost: Mapping[int, float], *, at_most: Mapping[int, float]) -> "Program":
        """The same rows under another objective, with new upper bounds for some variables."""
        return replace(
            self,
            cost=[cost.get(variable, 0.0) for variable in range(len(self.cost))],
            upper=[at_most.get(variable, upper) for variable, upper in enumerate(self.upper)],
        )


@dataclass(frozen=True)
class Solution:
    values: Floats | None = None
    """None if the solver found none."""
    objective: float = math.inf
    bound: float = -math.inf
    """No values have a lower objective."""
    timed_out: bool = False
    failure: str = ""
    """Why there are no values, if the solver broke down."""


def minimize(program: Program, time_limit_seconds: float = math.inf) -> Floats | None:
    """The best values found in the time, or None if there are none. Raises SolverError."""
    solution = solve_with_highs(program, clock.now() + time_limit_seconds)
    if solution.failure:
        raise SolverError(solution.failure)
    return solution.values


def solve_with_highs(program: Program, deadline: float, gap: float = 0.0, start: Floats | None = None) -> Solution:
    """Stops at the deadline, or when the objective is proved to be within the share `gap` of the least."""
    import highspy  # Most plans need no solver, and should not wait for one to load.

    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", THREADS)
    highs.setOptionValue("mip_rel_gap", gap)
    model = highspy.HighsLp()
    model.num_col_ = len(program.cost)
    model.num_row_ = len(program.row_lower)
    model.col_cost_ = np.array(program.cost)
    model.col_lower_ = program.lower
    model.col_upper_ = program.upper
    model.row_lower_ = program.row_lower
    model.row_upper_ = program.row_upper
    if has_integers := any(program.integer):
        model.integrality_ = [highspy.HighsVarType(int(integer)) for integer in program.integer]
    else:
        highs.setOptionValue("primal_feasibility_tolerance", LINEAR_TOLERANCE)
    matrix = model.a_matrix_
    matrix.format_ = highspy.MatrixFormat.kRowwise
    matrix.start_ = program.row_first
    matrix.index_ = program.columns
    matrix.value_ = program.coefficients
    if highs.passModel(model) == highspy.HighsStatus.kError:
        return Solution(failure="HiGHS refused the model")
    if start is not None:
        first = highspy.HighsSolution()
        first.col_value = start.tolist()
        highs.setSolution(first)
    highs.setOptionValue("time_limit", max(deadline - clock.now(), 0.0))
    highs.HandleUserInterrupt = has_integers
    interruptibly(partial(_run, highs), highs.cancelSolve)
    info = highs.getInfo()
    status = highs.getModelStatus()
    timed_out = status == highspy.HighsModelStatus.kTimeLimit
    if info.primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
        infeasible = (highspy.HighsModelStatus.kInfeasible, highspy.HighsModelStatus.kUnboundedOrInfeasible)
        if timed_out or status in (*infeasible, highspy.HighsModelStatus.kModelEmpty):
            return Solution(timed_out=timed_out)
        return Solution(failure=f"HiGHS failed: {highs.modelStatusToString(status)}")
    objective = info.objective_function_value
    bound = info.mip_dual_bound if has_integers else -math.inf if timed_out else objective
    return Solution(np.array(highs.getSolution().col_value), objective, bound, timed_out)


def _run(highs: Any) -> None:
    """HiGHS keeps one pool of workers for each thread, and refuses to run if that has another size."""
    highs.resetGlobalScheduler(True)
    highs.run()
