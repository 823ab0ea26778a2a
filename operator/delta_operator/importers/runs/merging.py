"""Putting what a run shows in place of a job's figures."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import replace

from delta_operator.importers.runs.baseline import Baseline
from delta_operator.importers.runs.figures import Figure, Figures, Origin, StageFigures
from delta_operator.importers.runs.measured import Measured, MeasuredStage

_UNMEASURED = MeasuredStage()


def merged(baseline: Baseline, measured: Measured) -> Figures:
    """Stages that the run says nothing of keep their proportions to those that it does."""
    before = baseline.figures.stages
    shown = [measured.stages.get(index, _UNMEASURED) for index in range(len(before))]
    stages = list(before)
    for name in ("forward", "backward", "optimizer"):
        for index, figure in _times(name, [stage.figures[name].value for stage in before], shown, measured).items():
            stages[index] = stages[index].changed({name: figure})
    weights_share = _weights_share(shown)
    for index, stage in enumerate(shown):
        stages[index] = _with_weight_backward(stages[index], before[index], stage, weights_share)
        stages[index] = _with_sizes(stages[index], stage, baseline.buffer_shares[index])
    sizes = dict(baseline.figures.sizes)
    if activations := [stage.activation_bytes for stage in shown if stage.activation_bytes]:
        sizes["activationSize"] = Figure(statistics.median_high(activations), Origin.MEASURED)
    return Figures(sizes, _all_gathering_or_none(stages))


def _times(name: str, before: Sequence[float], shown: Sequence[MeasuredStage], measured: Measured) -> dict[int, Figure]:
    """One of the times, for each stage. Empty if the run has it for no rank."""
    figures = {}
    for index, stage in enumerate(shown):
        if samples := getattr(stage, name):
            figures[index] = Figure(statistics.median(samples), Origin.MEASURED)
    if figures:
        now = statistics.mean(figure.value for figure in figures.values())
        then = statistics.mean(before[index] for index in figures)
        inferred = [value * now / then if then else now for value in before]
    elif slowest := getattr(measured.slowest, name):
        inferred = _stretched(before, getattr(measured.quickest, name), statistics.median(slowest))
    else:
        return {}
    return {index: Figure(value, Origin.INFERRED) for index, value in enumerate(inferred)} | figures


def _stretched(before: Sequence[float], quickest: Sequence[float], most: float) -> list[float]:
    """The stage that was thought slowest gets the slowest rank's time, and likewise the quickest if that is known."""
    spread = max(before) - min(before)
    if not spread:
        return [most] * len(before)
    least = min(statistics.median(quickest), most) if quickest else most * min(before) / max(before)
    return [least + (most - least) * (value - min(before)) / spread for value in before]


def _weights_share(shown: Sequence[MeasuredStage]) -> float | None:
    """The weights' part of the backward pass, in the stages that have both."""
    timed = [stage for stage in shown if stage.weight_backward and stage.backward]
    whole = sum(statistics.median(stage.backward) for stage in timed)
    return sum(statistics.median(stage.weight_backward) for stage in timed) / whole if whole else None


def _with_weight_backward(
    stage: StageFigures, before: StageFigures, shown: MeasuredStage, share: float | None
) -> StageFigures:
    if shown.weight_backward:
        return stage.changed({"weightBackward": Figure(statistics.median(shown.weight_backward), Origin.MEASURED)})
    backward = stage.figures["backward"]
    if share is not None:
        return stage.changed({"weightBackward": Figure(backward.value * share, Origin.INFERRED)})
    if "weightBackward" not in before.figures or backward == before.figures["backward"]:
        return stage
    old_share = before.figures["weightBackward"].value / before.figures["backward"].value
    return stage.changed({"weightBackward": Figure(backward.value * old_share, Origin.OLD_SHARE)})


def _with_sizes(stage: StageFigures, shown: MeasuredStage, shares: Mapping[str, float]) -> StageFigures:
    for name, size in (("gradientSize", shown.gradient_bytes), ("parameterSize", shown.parameter_bytes)):
        if size is not None:
            stage = stage.changed({name: Figure(size * shares[name], Origin.MEASURED)})
    if shown.collectives:
        seen = {each.group for each in shown.collectives}
        unseen = tuple(each for each in stage.collectives if each.group not in seen)
        origin = Origin.PARTLY_MEASURED if unseen else Origin.MEASURED
        return replace(stage, collectives=shown.collectives + unseen, collectives_origin=origin)
    return stage


def _all_gathering_or_none(stages: Sequence[StageFigures]) -> tuple[StageFigures, ...]:
    """If one stage was seen to gather its weights, all do, in the same proportion to their gradients."""
    gathering = [stage.figures for stage in stages if "parameterSize" in stage.figures]
    if not gathering:
        return tuple(stages)
    share = gathering[0]["parameterSize"].value / (gathering[0]["gradientSize"].value or 1)
    completed = []
    for stage in stages:
        inferred = Figure(stage.figures["gradientSize"].value * share, Origin.INFERRED)
        completed.append(stage.changed({"parameterSize": stage.figures.get("parameterSize", inferred)}))
    return tuple(completed)
