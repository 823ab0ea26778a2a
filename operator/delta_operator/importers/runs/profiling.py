"""From a job and what its run shows to the job's measured profile."""

import statistics
from dataclasses import dataclass

from delta_ocs import PlanningError
from delta_operator.api.fabric import OCSFabric
from delta_operator.api.job import TrainingJob
from delta_operator.decide.planning.work import Runner
from delta_operator.importers.runs.baseline import Baseline, baseline_of
from delta_operator.importers.runs.figures import PASSES, Figures, Origin
from delta_operator.importers.runs.fitting import fitted, uncertainty_percent, with_profile
from delta_operator.importers.runs.measured import Measured
from delta_operator.importers.runs.merging import merged
from delta_operator.importers.runs.network import Network, held_by, non_blocking, planned_on

_NOTABLE_ERROR = 0.05
_NOTABLE_FACTOR = 3


@dataclass(frozen=True)
class Profiled:
    """A job's new profile, and what is to be said of it."""

    figures: Figures
    uncertainty_percent: int
    takes_uncertainty: bool
    """Whether the job's solver accepts one."""
    verdict: str
    """The measured step time beside the predicted one."""
    notes: list[str]
    warnings: list[str]


def profiled(job: TrainingJob, measured: Measured, port_gbps: int, fabric: OCSFabric | None, run: Runner) -> Profiled:
    """Raises PlanningError if the job cannot be simulated, or the run cannot have been on such a network."""
    spec = job.spec
    warnings = list(measured.warnings)

    # 1. The network: the job's own circuits if it has any.
    held = held_by(job, port_gbps)
    network = held or non_blocking(spec, port_gbps)
    if not held and job.status and job.status.guaranteed:
        warnings.append("the circuits in the job's status are not used, since they do not fit its spec")

    # 2. What was measured replaces what the job had, and the step time settles the rest.
    baseline = baseline_of(spec, network.job(spec))
    shown = merged(baseline, measured)
    figures = fitted(spec, shown, measured, network)
    notes = [*measured.notes, *_on_sizes(baseline, network, is_placed=bool(held or spec.placement))]

    # 3. A fabric's circuits depend on the profile, so they come after a first one.
    if fabric and not held:
        try:
            network = planned_on(fabric, job.model_copy(update={"spec": with_profile(spec, figures)}), run)
        except PlanningError as error:
            warnings.append(f"the job is not tried on fabric {fabric.key}: {error}")
        else:
            figures = fitted(spec, shown, measured, network)

    # 4. The prediction is that of the job as it is printed.
    step_seconds = statistics.median(measured.step_seconds)
    predicted = network.step_seconds(with_profile(spec, figures))
    error_share = predicted / step_seconds - 1
    verdict = (
        f"A step was measured at {step_seconds:.4g}s, and is predicted at {predicted:.4g}s "
        f"({error_share:+z.1%}) on {network.words}."
    )
    if Origin.SCALED in figures.origins(PASSES):
        factor = _pass_seconds(figures) / _pass_seconds(shown)
        warnings.append(_on_scaling(shown, factor))
        verdict += " They agree because the times were scaled to that end."
    elif abs(error_share) > _NOTABLE_ERROR:
        warnings.append(_on_error(error_share))
    percent = uncertainty_percent(figures, measured, predicted)
    return Profiled(figures, percent, spec.solver.algorithm != "Joint", verdict, notes, warnings)


def _pass_seconds(figures: Figures) -> float:
    return sum(stage.figures[name].value for stage in figures.stages for name in PASSES)


def _on_scaling(shown: Figures, factor: float) -> str:
    if shown.origins(PASSES) & {Origin.ESTIMATED, Origin.KEPT}:
        cause = "the run does not time the passes"
    else:
        cause = "the passes' timers include traffic between blocks"
    text = (
        f"{cause}, so the compute times were scaled by {factor:.3g} until the predicted step matched the measured one"
    )
    if not 1 / _NOTABLE_FACTOR < factor < _NOTABLE_FACTOR:
        text += "; that is far, so check that the run was on such GPUs and such a network"
    return text


def _on_error(share: float) -> str:
    if share > 0:
        return f"the prediction is {share:.0%} above the measured step; was the run on a faster network?"
    return (
        f"the prediction is {-share:.0%} below the measured step; the run had a slower network, "
        "or spent time outside its passes, as in loading data, in timers or in syncing inside a block"
    )


def _on_sizes(baseline: Baseline, network: Network, *, is_placed: bool) -> list[str]:
    if not is_placed:
        return [
            "With no placement, gradientSize and parameterSize are those of the narrowest replicas. Wider "
            "replicas send less for each GPU: profile the job again once it has a status."
        ]
    if all(abs(shares["gradientSize"] - 1) < _NOTABLE_ERROR for shares in baseline.buffer_shares):
        return []
    return [
        f"The job's {len(network.placement.replicas)} replicas each hold several copies of a stage. The sizes that "
        "are synced are a GPU's share of what goes to the next replica, and hold for so many replicas."
    ]
