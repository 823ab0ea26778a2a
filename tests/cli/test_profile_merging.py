"""What becomes of the stages that a run does not show, as when only some ranks were traced."""

import pytest

from delta_operator.api.job import TrainingJob
from delta_operator.decide.planning.work import InlineRunner
from delta_operator.importers.runs.measured import Measured, MeasuredStage
from delta_operator.importers.runs.profiling import profiled
from tests.api.inputs import JOB, edited

STAGES = [
    {"forward": "10ms", "backward": "20ms", "gradientSize": "1Gi"},
    {"forward": "20ms", "backward": "40ms", "gradientSize": "2Gi", "optimizer": "3ms"},
]
SPEC = {
    "fabric": "main",
    "gpus": 4,
    "parallelism": {"pipeline": 2},
    "microBatches": 4,
    "profile": {"activationSize": "1Mi", "stages": STAGES},
}


def stages_from(first: MeasuredStage, spec=SPEC):
    job = TrainingJob.model_validate(edited(JOB, {"spec": spec}))
    return profiled(job, Measured([0.6], {0: first}), 400, None, InlineRunner()).figures.stages


def second_stage(first: MeasuredStage):
    return stages_from(first)[1].figures


def test_times_keep_their_proportion_to_the_measured_stage():
    figures = second_stage(MeasuredStage(forward=[0.02], backward=[0.03], weight_backward=[0.01]))
    times = [figures[name].value for name in ("forward", "backward", "weightBackward", "optimizer")]
    assert times == pytest.approx([0.04, 0.06, 0.02, 0.003])
    assert "inferred" in figures["forward"].origin
    assert "kept" in figures["optimizer"].origin


def test_all_stages_gather_if_one_is_seen_to():
    figures = second_stage(MeasuredStage(forward=[0.02], backward=[0.03], gradient_bytes=2**30, parameter_bytes=2**29))
    assert figures["parameterSize"].value == 2**30


def test_a_weight_backward_that_no_rank_shows_keeps_its_share_and_says_so():
    stages = [stage | {"weightBackward": "5ms"} for stage in STAGES]
    found = stages_from(MeasuredStage(forward=[0.02], backward=[0.04]), edited(SPEC, {"profile.stages": stages}))
    for stage in found:
        assert stage.figures["weightBackward"] == (pytest.approx(0.01), "its old share of backward")
