"""Sparse linear programs, with or without integers, and their solution by HiGHS."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from delta_ocs.compiled import Floats

Terms = Iterable[tuple[int, float]]
"""Pairs of a variable and its coefficient. No variable comes twice."""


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
        self.cost.append(cost)
        self.lower.append(lower)
        self.upper.append(upper)
        self.integer.append(integer)
        return len(self.cost) - 1

    def row(self, terms: Terms, lower: float = -math.inf, upper: float = math.inf) -> None:
        for column, coefficient in terms:
            self.columns.append(column)
            self.coefficients.append(coefficient)
        self.row_first.append(len(self.columns))
        self.row_lower.append(lower)
        self.row_upper.append(upper)


def minimize(program: Program, time_limit_seconds: float = math.inf) -> Floats | None:
    """The best values found in the time, or None if there are none."""
    import highspy  # Most plans need no solver, and should not wait for one to load.

    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("time_limit", max(time_limit_seconds, 0.0))
    highs.setOptionValue("mip_rel_gap", 0.0)
    model = highspy.HighsLp()
    model.num_col_, model.num_row_ = len(program.cost), len(program.row_lower)
    model.col_cost_, model.col_lower_, model.col_upper_ = np.array(program.cost), program.lower, program.upper
    model.row_lower_, model.row_upper_ = program.row_lower, program.row_upper
    model.integrality_ = [highspy.HighsVarType(int(integer)) for integer in program.integer]
    matrix = model.a_matrix_
    matrix.format_ = highspy.MatrixFormat.kRowwise
    matrix.start_, matrix.index_, matrix.value_ = program.row_first, program.columns, program.coefficients
    highs.passModel(model)
    highs.run()
    if highs.getInfo().primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
        return None
    return np.array(highs.getSolution().col_value)
