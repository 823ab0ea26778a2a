"""Hands a program to Gurobi where it has a licence that allows it, and to HiGHS otherwise."""

import math
import os
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from typing import Literal

import numpy as np

from delta_ocs import clock
from delta_ocs.compiled import Floats
from delta_ocs.solve.linear import LINEAR_TOLERANCE, THREADS, Program, Solution, solve_with_highs

SolverName = Literal["Gurobi", "HiGHS"]


class Solver:
    """Once Gurobi has refused a program or broken down on it, HiGHS solves it and all that follow."""

    def __init__(self, name: SolverName | None = None) -> None:
        installed = find_spec("gurobipy") is not None
        is_wanted = name == "Gurobi" or (name is None and _has_licence())
        self.name: SolverName = "Gurobi" if installed and is_wanted else "HiGHS"
        self.fallback = "Gurobi is not installed, so HiGHS ran." if name == "Gurobi" and not installed else ""
        """Why HiGHS ran in Gurobi's place, or how it failed, for people."""

    def solve(self, program: Program, deadline: float, gap: float = 0.0, start: Floats | None = None) -> Solution:
        if clock.now() >= deadline:
            return Solution(timed_out=True)
        if self.name == "Gurobi":
            import gurobipy

            try:
                solution = _solve_with_gurobi(program, deadline, gap, start)
            except gurobipy.GurobiError as error:
                too_large = error.errno == gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED
                size = f"{len(program.cost):,} variables and {len(program.row_lower):,} rows"
                # Gurobi's own message can name a licence's server or owner, and a job's status is no place for those.
                why = f"its licence does not cover {size}" if too_large else f"error {error.errno}"
                solution = Solution(failure=f"Gurobi refused the model ({why})")
            if not solution.failure:
                return solution
            self.name = "HiGHS"
            self.fallback = f"{solution.failure}, so HiGHS took over."
        solution = solve_with_highs(program, deadline, gap, start)
        if solution.failure and solution.failure not in self.fallback:
            self.fallback = f"{self.fallback} {solution.failure}.".strip()
        return solution


def _has_licence() -> bool:
    """One of the user's own, where Gurobi looks for it. That which comes with gurobipy is not for production."""
    folders = (Path(os.environ.get("HOME", "/")), *Path("/opt").glob("gurobi*"), *Path("/Library").glob("gurobi*"))
    return bool(os.environ.get("GRB_LICENSE_FILE")) or any(os.access(each / "gurobi.lic", os.R_OK) for each in folders)


def _solve_with_gurobi(program: Program, deadline: float, gap: float, start: Floats | None) -> Solution:
    from gurobipy import GRB, Env, LinExpr, Model

    with Env(params={"OutputFlag": 0, "Threads": THREADS}) as env, Model(env=env) as model:
        kinds = [GRB.INTEGER if integer else GRB.CONTINUOUS for integer in program.integer]
        variables = list(model.addVars(range(len(kinds)), lb=program.lower, ub=program.upper, vtype=kinds).values())
        model.optimize()  # A licence that is too small refuses here, before time goes into the rows.
        model.reset()
        model.setAttr("Obj", variables, program.cost)
        for (first, stop), lower, upper in zip(pairwise(program.row_first), program.row_lower, program.row_upper):
            row = LinExpr(program.coefficients[first:stop], [variables[each] for each in program.columns[first:stop]])
            sides = [(GRB.EQUAL, lower)] if lower == upper else [(GRB.GREATER_EQUAL, lower), (GRB.LESS_EQUAL, upper)]
            for sense, side in sides:
                if math.isfinite(side):
                    model.addLConstr(row, sense, side)
        if start is not None:
            model.setAttr("Start", variables, start.tolist())
        if not (has_integers := any(program.integer)):
            model.Params.FeasibilityTol = LINEAR_TOLERANCE
        model.Params.MIPGap = gap
        model.Params.TimeLimit = max(deadline - clock.now(), 0.0)
        model.optimize()
        if model.Status == GRB.INTERRUPTED:
            raise KeyboardInterrupt  # Gurobi takes the signal for itself.
        timed_out = model.Status == GRB.TIME_LIMIT
        if not model.SolCount:
            if timed_out or model.Status in (GRB.INFEASIBLE, GRB.INF_OR_UNBD):
                return Solution(timed_out=timed_out)
            names = {GRB.NUMERIC: "numerical trouble", GRB.MEM_LIMIT: "memory limit"}
            return Solution(failure=f"Gurobi failed ({names.get(model.Status, f'status {model.Status}')})")
        bound = model.ObjBound if has_integers else model.ObjVal if model.Status == GRB.OPTIMAL else -math.inf
        return Solution(np.array(model.getAttr("X", variables)), model.ObjVal, bound, timed_out)
