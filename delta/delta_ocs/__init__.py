"""Plans optical circuits for a training job, after DELTA (Ye et al., 2026). Only the names here are stable."""

from importlib import import_module
from typing import TYPE_CHECKING

from delta_ocs.workload.errors import PlanningError
from delta_ocs.workload.job import Job
from delta_ocs.workload.stage import Stage

if TYPE_CHECKING:
    from delta_ocs.simulate.rates import Rate
    from delta_ocs.solve.planner import iteration_seconds, plan, transfers
    from delta_ocs.solve.problem import Plan, Problem
else:

    def __getattr__(name: str) -> object:
        """The planner loads on first use. It brings NumPy, which a program that only describes jobs does not need."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module("delta_ocs.solve.planner"), name)


__all__ = ["Job", "Plan", "PlanningError", "Problem", "Rate", "Stage", "iteration_seconds", "plan", "transfers"]
