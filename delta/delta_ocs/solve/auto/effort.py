"""How long each step of a search may go on."""

import math
from typing import NamedTuple

from delta_ocs import clock
from delta_ocs.solve.space import Space

_QUICK_TASKS = 1_000_000
_TASKS_PER_SECOND = 100_000
"""For each second of the time limit: about a twentieth of what a core simulates."""
_COARSE_TASKS_PER_SECOND = 200_000


class Effort:
    """A search's time and its work, in simulated tasks.

    A job with wide groups has a limit on its work. Every pass of it is a transfer, which makes each simulation slow,
    and hardly two of its topologies tie, so a local search would find ever smaller gains until its time was up. So has
    one whose space is coarse: it is huge, and its search can prove nothing however long it goes on.
    """

    def __init__(self, space: Space, deadline: float, time_limit_seconds: float) -> None:
        self._started = clock.now()
        self._deadline = deadline
        self._due = deadline
        self._tasks = math.inf
        if space.problem.job.has_wide_groups:
            self._tasks = _QUICK_TASKS + time_limit_seconds * _TASKS_PER_SECOND
        elif space.is_coarse:
            self._tasks = _QUICK_TASKS + time_limit_seconds * _COARSE_TASKS_PER_SECOND
        self.spent_tasks = 0
        self.time_limit_seconds = time_limit_seconds
        self._met_deadline = False

    def stint(self, start: float, end: float) -> "Stint":
        """The part between two shares of the whole. What one stint leaves unused goes to the next."""
        return Stint(self, start, end)

    def finish(self) -> bool:
        """Whether any step ran out of time."""
        self.until(1.0)
        return self._met_deadline

    def until(self, share: float) -> "Allowance":
        """For the next step, which ends when this share of the whole is used."""
        self._met_deadline |= clock.now() > self._due
        self._due = self._started + share * (self._deadline - self._started)
        return Allowance(self, self._due, share * self._tasks)


class Stint(NamedTuple):
    """The effort of one of several searches that follow each other."""

    effort: Effort
    start: float
    end: float

    @property
    def time_limit_seconds(self) -> float:
        return (self.end - self.start) * self.effort.time_limit_seconds

    def until(self, share: float) -> "Allowance":
        """For the next step, which ends when this share of the stint is used."""
        return self.effort.until(self.start + share * (self.end - self.start))


class Allowance(NamedTuple):
    """What one step may use."""

    effort: Effort
    deadline: float
    tasks: float

    def covers(self, tasks: int) -> bool:
        """Whether the step may go on with so much more work, which is then counted as done."""
        if self.effort.spent_tasks > self.tasks or clock.now() > self.deadline:
            return False
        self.effort.spent_tasks += tasks
        return True
