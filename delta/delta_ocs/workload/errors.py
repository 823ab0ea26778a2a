"""The one error that planning raises."""


class PlanningError(ValueError):
    """The job cannot be planned as it is. The message says why."""


class TooManyTasks(PlanningError):
    """The DAG that was asked for is past the limit."""
