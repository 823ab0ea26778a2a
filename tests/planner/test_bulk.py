"""Long pipelines have their bulk simulated apart. Here every pipeline counts as long."""

import math
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import assume, given, settings

from delta_ocs import Job, PlanningError, Problem, Stage, iteration_seconds, plan, transfers
from delta_ocs.simulate.simulator import Simulator
from delta_ocs.simulate.windows import heads
from delta_ocs.solve.baselines import CLAIMS
from delta_ocs.solve.space import Space
from delta_ocs.workload import iteration, symmetry
from delta_ocs.workload.iteration import Workload
from tests.planner import plain
from tests.planner.jobs import jobs_with_circuits

LONGER = {"wide": False, "max_micro_batches": 12}


def always_apart():
    return patch.multiple(iteration, BULK_APART_TASKS=0, _MOST_LEFT=math.inf)


def apart(job, circuits):
    """A simulator with a class for every link, so that pipelines of one form are not one class anyway."""
    with always_apart():
        simulator = Simulator(Workload(job).iteration(np.arange(len(job.links))))
    assume(simulator.iteration.bulks)
    return simulator, np.array([circuits[link] for link in job.links], np.int64)


@settings(max_examples=60)
@given(jobs_with_circuits(**LONGER))
def test_agrees_with_a_plain_simulator(drawn):
    simulator, counts = apart(*drawn)
    simulator.fair(counts[::-1])  # What it remembers of another topology must not leak into this one.
    assert simulator.fair(counts).iteration_seconds == pytest.approx(plain.iteration_seconds(*drawn), rel=1e-9)


@settings(max_examples=60)
@given(jobs_with_circuits(**LONGER))
def test_every_way_of_sharing_ends_each_stage_as_the_whole_dag_does(drawn):
    simulator, counts = apart(*drawn)
    ways = (
        lambda each: each.fair(counts),
        lambda each: each.least_slack(counts),
        lambda each: each.ideal(),
        lambda each: each.at_rate(math.inf),
        lambda each: each.at_rate(0.3),
    )
    for way in ways:
        timeline = way(simulator)
        ending = timeline.end[simulator.iteration.sync_start[0] :]
        assert ending == pytest.approx(way(simulator.whole).end[-len(ending) :], rel=1e-9)
        assert heads(simulator.iteration.dag, timeline.end - timeline.start) == pytest.approx(timeline.start, rel=1e-9)


def packed(replicas, micro_batches, **fields):
    """Replicas of four stages, one after another in blocks of three."""
    blocks = [f"b{slot // 3:03}" for slot in range(4 * replicas)]
    job = Job(
        stages=tuple(Stage(0.07, 0.14 + 0.01 * stage, 8e9, 0.02) for stage in range(4)),
        micro_batches=micro_batches,
        activation_bytes=5e7,
        gpus_per_stage=4,
        placement=tuple(tuple(blocks[4 * replica :][:4]) for replica in range(replicas)),
        port_bytes_per_second=5e10,
        **fields,
    )
    return Problem(job=job, ports=tuple(job.gpus_by_block.items()))


def test_packed_replicas_that_all_differ_have_a_few_forms_of_cluster():
    job = packed(40, 1024, ring="BothWays").job
    folded = Workload(job).iteration(np.arange(len(job.links)))
    assert folded.classes.replica.max() + 1 == 40
    assert len(folded.bulks) == 3
    assert len(folded.channel) < folded.tasks / 50


def test_a_seam_does_not_give_every_link_of_a_long_ring_a_count_of_its_own():
    problem = packed(124, 4)
    space = Space(problem, Workload(problem.job))
    assert space.is_coarse
    assert len(space.sizes) < len(problem.job.links) / 8


@pytest.mark.parametrize("rate_control", [False, True])
def test_a_job_past_the_limit_of_a_whole_dag_is_planned_exactly_and_beats_the_baselines(rate_control, monkeypatch):
    problem = replace(packed(13, 64, ring="BothWays"), rate_control=rate_control)
    with always_apart():
        monkeypatch.setattr(iteration, "MAX_TASKS", 6 * len(Workload(problem.job).pipeline(0).dag.seconds))
        found = plan(problem, "Auto", 1)
        baselines = [plan(problem, name).iteration_seconds for name in CLAIMS]
        with pytest.raises(PlanningError, match="13 differently placed replicas"):
            transfers(problem.job, found.circuits)
    monkeypatch.undo()
    assert found.iteration_seconds == pytest.approx(iteration_seconds(problem.job, found.circuits), rel=1e-12)
    assert found.iteration_seconds <= min(baselines) * (1 + 1e-9)
    assert found.rates is None
    assert ("too many transfers for rates" in found.summary) == rate_control


@given(jobs_with_circuits(**LONGER))
def test_pipelines_that_share_the_unreduced_dag_agree_with_a_plain_simulator(drawn):
    with always_apart(), patch.object(iteration, "_HARDLY_REDUCED", 0):
        assert iteration_seconds(*drawn) == pytest.approx(plain.iteration_seconds(*drawn), rel=1e-9)


@given(jobs_with_circuits(max_replicas=8))
def test_hasty_classes_change_no_time(drawn):
    with patch.object(symmetry, "_PATIENCE", 2):
        assert iteration_seconds(*drawn) == pytest.approx(plain.iteration_seconds(*drawn), rel=1e-9)
