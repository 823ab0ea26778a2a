"""Plans optical circuits for a training job, after DELTA (Ye et al., 2026). Only the names here are stable."""

from delta_ocs.simulate.rates import Rate
from delta_ocs.solve.planner import iteration_seconds, plan, transfers
from delta_ocs.solve.problem import Plan, Problem
from delta_ocs.workload.job import Job, PlanningError, Stage

__all__ = ["Job", "Plan", "PlanningError", "Problem", "Rate", "Stage", "iteration_seconds", "plan", "transfers"]
