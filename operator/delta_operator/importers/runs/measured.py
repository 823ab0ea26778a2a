"""What a run shows, whichever kind of file it came from."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from delta_operator.api.job_spec import CollectiveProfile

_OUTLIER_DEVIATIONS = 3.5
_DEVIATIONS_PER_MEDIAN_DISTANCE = 1.4826
"""For normal noise, the standard deviation over the median distance from the median."""
_ALWAYS_USUAL = 0.05
"""A step within this share of the median is never an outlier, however alike the others are."""


@dataclass(frozen=True)
class MeasuredStage:
    """One pipeline stage, in the terms of a StageProfile. What is empty or None was not measured.

    The times are seconds, with one sample for each kept step. None of them includes a wait for the network."""

    forward: Sequence[float] = ()
    """Of one micro-batch, through all the stage's chunks."""
    backward: Sequence[float] = ()
    """Likewise. It includes weight_backward."""
    weight_backward: Sequence[float] = ()
    optimizer: Sequence[float] = ()
    gradient_bytes: float | None = None
    """A GPU's whole buffer, however many copies of it a replica has."""
    parameter_bytes: float | None = None
    """Only with a distributed optimizer."""
    activation_bytes: float | None = None
    """Of one send to a neighbouring stage."""
    collectives: tuple[CollectiveProfile, ...] | None = None


@dataclass(frozen=True)
class Measured:
    """One run of one job."""

    step_seconds: Sequence[float]
    """The wall time of each kept step. There is at least one."""
    stages: Mapping[int, MeasuredStage] = field(default_factory=dict)
    """By pipeline stage. Some or all may be missing."""
    notes: Sequence[str] = ()
    """Whole sentences for the job's opening comment, such as which steps were kept."""
    warnings: Sequence[str] = ()
    """Whole sentences that also go to standard error."""
    slowest: MeasuredStage = MeasuredStage()
    """The times of the slowest rank, where the run does not say which stage that is in."""
    quickest: MeasuredStage = MeasuredStage()
    """Likewise."""
    passes_include_collectives: bool = False
    """Whether the passes were timed as wholes after all, with any collective that runs in them."""


def steady_steps(seconds: Sequence[float], warm_up: int = 1) -> list[int]:
    """The indexes of the steps that show how the job usually runs. Of one or more steps, at least one is kept.

    The first `warm_up` are dropped, as they compile and connect. So is any far from the median, such as a slower
    start or a step that saved a checkpoint."""
    first = min(warm_up, len(seconds) - 1)
    later = seconds[first:]
    if not later:
        return []
    usual = statistics.median_low(later)
    distance = statistics.median_low(abs(each - usual) for each in later)
    limit = max(_OUTLIER_DEVIATIONS * _DEVIATIONS_PER_MEDIAN_DISTANCE * distance, _ALWAYS_USUAL * usual)
    return [index for index in range(first, len(seconds)) if abs(seconds[index] - usual) <= limit]
