"""Making a profile agree with a run's step time, where the run does not time the passes alone."""

import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from pydantic import ValidationError

from delta_ocs import PlanningError
from delta_operator.api.field_errors import explain
from delta_operator.api.job_spec import JobSpec, Profile
from delta_operator.api.units import MAX_UNCERTAINTY_PERCENT
from delta_operator.importers.runs.figures import PASSES, TIMES, Figure, Figures, Origin
from delta_operator.importers.runs.measured import Measured
from delta_operator.importers.runs.network import Network

_CLOSE_ENOUGH = 1e-4
_MAX_TRIES = 40
_LEAST_COMPUTE_SHARE = 0.01
"""A run that seems to compute for less of its step than this was on a faster network than is supposed."""

_DEVIATIONS = 2
_FEW_STEPS = 3
_SPREAD_OF_FEW_STEPS = 0.05
_ALLOWANCES = {Origin.MEASURED: 0.0, Origin.INFERRED: 0.05, Origin.SCALED: 0.1}
"""Round figures for what the spread between steps cannot show."""


def with_profile(spec: JobSpec, figures: Figures) -> JobSpec:
    """The spec as it will be printed. Raises PlanningError if a figure is past a limit."""
    try:
        return spec.model_copy(update={"model": None, "profile": Profile.model_validate(figures.to_json())})
    except ValidationError as error:
        raise PlanningError(f"the run gives no valid profile: {explain(error, Profile)[0]}") from None


def fitted(spec: JobSpec, figures: Figures, measured: Measured, network: Network) -> Figures:
    """The figures with the network's part taken out of the step time, unless the run has done that for its passes."""
    step_seconds = statistics.median(measured.step_seconds)
    names = _to_scale(figures)
    may_count_twice = not names and measured.passes_include_collectives and _passes_wait(spec, network)
    if may_count_twice and network.step_seconds(with_profile(spec, figures)) > step_seconds:
        names = (*PASSES, "weightBackward")
    if not names:
        return figures

    def excess(factor: float) -> float:
        return network.step_seconds(with_profile(spec, _scaled(figures, names, factor))) / step_seconds - 1

    # At this factor, the passes of the slowest stage fill the step by themselves.
    passes = max(sum(stage.figures[name].value for name in PASSES if name in names) for stage in figures.stages)
    most = step_seconds / (passes * spec.micro_batches)
    least = most * _LEAST_COMPUTE_SHARE
    if (too_long := excess(least)) > 0:
        raise PlanningError(
            f"a step of the run takes {step_seconds:.4g}s, but on {network.words} it would take "
            f"{step_seconds * (1 + too_long):.4g}s with next to no compute; give the run's own speed with --port-gbps, "
            "or its placement, or check the job's sizes"
        )
    return _scaled(figures, names, _root(excess, least, most))


def uncertainty_percent(figures: Figures, measured: Measured, predicted_seconds: float) -> int:
    """Twice the steps' relative deviation, more for what was not measured, and no less than the prediction's error."""
    spread = max(_spread(samples) for samples in _series(measured))
    if len(measured.step_seconds) < _FEW_STEPS:
        spread = max(spread, _SPREAD_OF_FEW_STEPS)
    allowance = max(_ALLOWANCES[origin] for origin in figures.origins(PASSES))
    error = abs(predicted_seconds / statistics.median(measured.step_seconds) - 1)
    percent = math.ceil(round(100 * max(spread + allowance, error), 6))
    return min(max(percent, 1), MAX_UNCERTAINTY_PERCENT)


def _to_scale(figures: Figures) -> tuple[str, ...]:
    """The times that no rank was measured for, if a pass is among them."""
    names = tuple(name for name in TIMES if figures.origins((name,)) & {Origin.ESTIMATED, Origin.KEPT})
    return names if set(names) & set(PASSES) else ()


def _passes_wait(spec: JobSpec, network: Network) -> bool:
    """Whether traffic between blocks runs during the passes, so that their timers may include it."""
    return spec.overlap_gradient_sync or spec.overlap_parameter_gather or network.job(spec).has_wide_groups


def _scaled(figures: Figures, names: Sequence[str], factor: float) -> Figures:
    stages = []
    for stage in figures.stages:
        present = [name for name in names if name in stage.figures and stage.figures[name].value]
        stages.append(
            stage.changed({name: Figure(stage.figures[name].value * factor, Origin.SCALED) for name in present})
        )
    return replace(figures, stages=tuple(stages))


def _root(rising: Callable[[float], float], low: float, high: float) -> float:
    """Where a function crosses 0. It is nearly straight, so each guess is where a line between the ends does."""
    below = rising(low)
    above = rising(high)
    guess = high
    for _ in range(_MAX_TRIES):
        if above <= _CLOSE_ENOUGH:
            return high
        guess = low + (high - low) * below / (below - above)
        value = rising(guess)
        if abs(value) <= _CLOSE_ENOUGH:
            break
        if value < 0:
            low = guess
            below = value
        else:
            high = guess
            above = value
    return guess


def _series(measured: Measured) -> Iterator[Sequence[float]]:
    """The step times, and the time that each measured stage computes for a micro-batch."""
    yield measured.step_seconds
    for stage in (*measured.stages.values(), measured.slowest):
        yield [forward + backward for forward, backward in zip(stage.forward, stage.backward)]


def _spread(samples: Sequence[float]) -> float:
    if len(samples) < 2 or not any(samples):
        return 0.0
    return _DEVIATIONS * statistics.stdev(samples) / statistics.mean(samples)
