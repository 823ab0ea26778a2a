"""What a search is asked, and what it answers."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from delta_ocs.compiled import Ints
from delta_ocs.simulate.rates import Rate
from delta_ocs.simulate.schedule import Schedule
from delta_ocs.workload.errors import PlanningError
from delta_ocs.workload.job import Job, Link

ROUNDING = 1e-9
"""Iteration times that differ by less than this share are equal."""
_STEPS = (0.0, -1.0, 1.0, -0.5, 0.5)


class Limit(NamedTuple):
    """These links have at most so many circuits together."""

    links: tuple[Link, ...]
    circuits: int


class BestTime(NamedTuple):
    """The shortest iteration that any topology gives, if the job takes so many times as long to compute."""

    compute_scale: float
    seconds: float


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A job, and the ports that it may use."""

    job: Job
    ports: tuple[tuple[str, int], ...]
    """The ports that the job may use in each of its blocks."""
    slowdown_tolerance: float = 0.0
    """The share of the best iteration time that may be traded for fewer ports."""
    rate_control: bool = False
    """Whether hosts honour a plan's rates. A job whose groups span replicas gets none."""
    at_least: tuple[tuple[Link, int], ...] = ()
    """Circuits that the job has already and keeps, where that is more than one. Only Auto takes them."""
    wiring_limits: tuple[Limit, ...] = ()
    """What the switches cannot build, beyond the port totals."""
    uncertainty: float = 0.0
    """All compute times may together be this share longer or shorter. Auto then looks for the least worst loss."""
    best_times: tuple[BestTime, ...] = ()
    """What losses are measured against, from an earlier plan with this uncertainty. Left out, they are searched for."""

    def __post_init__(self) -> None:
        if not 0 <= self.uncertainty < 1:
            raise PlanningError(f"the uncertainty is a share from 0 to below 1, not {self.uncertainty!r}")

    @property
    def compute_scales(self) -> tuple[float, ...]:
        """The multiples of the job's compute times at which a loss is worked out. The job's own times come first."""
        if self.best_times:
            return tuple(each.compute_scale for each in self.best_times)
        return tuple(dict.fromkeys(1 + step * self.uncertainty for step in _STEPS))

    @cached_property
    def limits(self) -> tuple[Limit, ...]:
        """Every limit on the topology: first the blocks' ports, then the wiring's."""
        links: defaultdict[str, list[Link]] = defaultdict(list)
        for link in self.job.links:
            for block in link:
                links[block].append(link)
        ports = dict(self.ports)
        for block, own in links.items():
            if len(own) > ports.get(block, 0):
                raise PlanningError(
                    f"block {block} talks to {len(own)} other blocks, and each needs a circuit, "
                    f"but the job is entitled to {ports.get(block, 0)} of its ports"
                )
        return (*(Limit(tuple(own), ports[block]) for block, own in links.items()), *self.wiring_limits)

    def floor(self) -> Ints:
        """The fewest circuits for each of the job's links."""
        kept = dict(self.at_least)
        return np.array([max(kept.get(link, 1), 1) for link in self.job.links], np.int64)

    def slowest_accepted(self, best_seconds: float) -> float:
        """The longest iteration that counts as good as the best one."""
        return best_seconds * (1 + self.slowdown_tolerance + ROUNDING)


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A topology, and its figures of merit."""

    circuits: dict[Link, int] = field(hash=False)
    iteration_seconds: float
    ideal_seconds: float
    """The iteration time on a non-blocking network."""
    compute_seconds: float
    """The iteration time with instant transfers between blocks."""
    lower_bound_seconds: float | None = None
    """No topology within the problem's limits is faster."""
    rates: tuple[Rate, ...] | None = None
    """What hosts must enforce for the iteration time to hold. None under fair sharing."""
    worst_loss: float | None = None
    """The most that it loses to the best topology for the true times, within the uncertainty. Only Auto gives it."""
    best_times: tuple[BestTime, ...] = ()
    """What that loss is measured against."""
    summary: str
    """How the plan was found, for people."""

    @property
    def ports(self) -> int:
        return 2 * sum(self.circuits.values())


@dataclass(frozen=True)
class Found:
    """What an algorithm answers. Its time is worked out apart, by the simulator or by the schedule's check."""

    circuits: Ints
    """For each of the job's links."""
    summary: str
    schedule: Schedule | None = None
    """None under fair sharing."""
    lower_bound_seconds: float | None = None
    best_times: tuple[BestTime, ...] = ()
    worst_loss: float | None = None


def normalized_communication_time(seconds: float, *, ideal_seconds: float, compute_seconds: float) -> float | None:
    """The delay that a network adds, over the delay that a non-blocking one adds. None where that is none."""
    unavoidable = ideal_seconds - compute_seconds
    return (seconds - compute_seconds) / unavoidable if unavoidable > ROUNDING * ideal_seconds else None
