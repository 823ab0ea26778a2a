"""Interleaving, overlapped syncs and tied embeddings. The property tests elsewhere draw such jobs too."""

from dataclasses import replace
from typing import get_args

import pytest
from hypothesis import given
from hypothesis import strategies as st

from delta_ocs import Job, PlanningError, Problem, Stage, iteration_seconds, plan, transfers
from delta_ocs.solve.planner import Algorithm
from tests.decide.support import Cluster, fabric, job
from tests.planner import cases, plain


def even(stages, **changes):
    fields = {"micro_batches": 2 * stages, "activation_bytes": 0, "placement": (tuple("abcdefgh"[:stages]),)}
    return Job(stages=(Stage(1, 2, 0),) * stages, gpus_per_stage=1, port_bytes_per_second=1, **fields | changes)


def seconds(job):
    return iteration_seconds(job, dict.fromkeys(job.links, 99))


@given(st.integers(2, 8), st.integers(1, 5), st.integers(1, 4), st.floats(0.1, 4))
def test_the_interleaved_bubble_has_its_closed_form(stages, chunks, groups, backward):
    job = replace(even(stages, chunks=chunks, micro_batches=groups * stages), stages=(Stage(1, backward, 0),) * stages)
    assert seconds(job) - job.micro_batches * (1 + backward) == pytest.approx((stages - 1) * (1 + backward) / chunks)


def test_interleaved_transfers_cost_time_only_at_the_ends():
    def delay(chunks, micro_batches):
        job = even(4, chunks=chunks, micro_batches=micro_batches)
        return seconds(replace(job, activation_bytes=0.1)) - seconds(job)

    assert delay(2, 64) == pytest.approx(delay(2, 16))
    assert delay(1, 64) > 2 * delay(1, 16)


@pytest.mark.parametrize("changes", [{"chunks": 2}, {"tied_embedding_bytes": 0}])
def test_the_last_stage_gets_a_link_to_the_first(changes):
    assert set(even(3, **changes).links) - set(even(3).links) == {("a", "c")}


def test_tied_embeddings_follow_the_syncs_and_an_overlapped_sync_hides_one_backward_pass():
    job = replace(even(2, placement=(("a", "b"), ("c", "d"))), stages=(Stage(1, 2, 5),) * 2)
    assert seconds(replace(job, tied_embedding_bytes=3)) == pytest.approx(seconds(job) + 3)
    assert seconds(replace(job, overlap_sync=True)) == pytest.approx(seconds(job) - 2)


@pytest.mark.parametrize("changes", [{"micro_batches": 6}, {"micro_batch_group": 3}, {"micro_batch_group": 9}])
def test_a_group_that_cannot_fill_the_pipeline_is_refused(changes):
    with pytest.raises(PlanningError, match="every group"):
        even(4, chunks=2, **changes)


@pytest.mark.parametrize("algorithm", get_args(Algorithm))
def test_every_algorithm_plans_all_three_at_once(algorithm):
    job = replace(cases.problem("ring3").job, chunks=2, micro_batches=6, overlap_sync=True, tied_embedding_bytes=3e8)
    job = replace(
        job, stages=job.stages[:3], placement=tuple((f"a{r}", f"b{r}", f"c{r}") for r in range(2)), gpus_per_stage=4
    )
    problem = Problem(
        job=job, ports=tuple((block, 6) for block in job.gpus_by_block), rate_control=algorithm == "Joint"
    )
    found = plan(problem, algorithm, 2)
    schedule = transfers(job, found.circuits, found.rates)
    assert plain.checked_seconds(job, found.circuits, schedule) == pytest.approx(found.iteration_seconds)
    assert found.iteration_seconds >= plan(problem).lower_bound_seconds * (1 - 1e-9)
    assert "fail" not in found.summary


def test_the_spec_reaches_the_planner():
    stage = {"forward": "20ms", "backward": "40ms", "gradientSize": "1G"}
    wanted = job(
        "j",
        "abc",
        microBatches=7,
        microBatchGroupSize=4,
        overlapGradientSync=True,
        parallelism={"pipeline": 3, "virtualPipeline": 2},
        profile={"activationSize": "50M", "stages": [stage], "tiedEmbeddingSize": "1M"},
    )
    (held,) = Cluster(fabric(rateControl=True), wanted).holders()
    assert (held.job.chunks, held.job.group_size, held.job.overlap_sync, held.job.tied_embedding_bytes) == (
        2,
        4,
        True,
        1e6,
    )
    assert {"embed/r0/s0/s2", "fwd/r0/s2/m0-6"} <= {rate.transfers for rate in held.guaranteed.rates}
