from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from delta_ocs import Job, PlanningError, Problem, Stage, iteration_seconds, plan, transfers
from delta_ocs.solve.auto import safe_rates, search
from delta_ocs.solve.auto.head_starts import HeadStarts
from delta_ocs.solve.problem import Limit
from testbed import cases
from tests.planner import plain
from tests.planner.problems import fair_times, small_problems

SCALES = (0.7, 0.85, 1, 1.15, 1.3)


def at_scale(problem, scale):
    return replace(problem, job=problem.job.scaled(scale), uncertainty=0, slowdown_tolerance=0)


def followed_seconds(job, found):
    """By the plain check, which fails if the rates overload a link or a NIC."""
    if found.rates is None:
        return plain.iteration_seconds(job, found.circuits)
    return plain.checked_seconds(job, found.circuits, transfers(job, found.circuits, found.rates))


def test_scaling_a_job_changes_its_compute_times_and_nothing_else():
    job = cases.problem("pair").job
    stage = replace(
        job.stages[0], forward_seconds=1, backward_seconds=3, optimizer_seconds=5, weight_backward_seconds=2
    )
    job = replace(job, stages=(stage,) * len(job.stages))
    doubled = replace(stage, forward_seconds=2, backward_seconds=6, optimizer_seconds=10, weight_backward_seconds=4)
    assert job.scaled(2) == replace(job, stages=(doubled,) * len(job.stages))


@settings(max_examples=80)
@given(small_problems())
def test_it_has_the_least_worst_loss_and_then_the_fewest_ports(problem):
    by_scale = np.array([fair_times(at_scale(problem, scale)) for scale in SCALES])
    seconds, ports = by_scale[:, :, 0], by_scale[0, :, 1]
    best = seconds.min(axis=1)
    worst = (seconds / best[:, None]).max(axis=0)

    found = plan(replace(problem, uncertainty=0.3))

    own = max(iteration_seconds(problem.job.scaled(scale), found.circuits) / at for scale, at in zip(SCALES, best))
    enough = problem.slowest_accepted(worst.min())
    assert own <= enough
    assert found.ports == ports[worst <= enough].min()
    assert found.worst_loss == pytest.approx(own - 1, abs=1e-8)
    assert found.iteration_seconds == pytest.approx(iteration_seconds(problem.job, found.circuits))
    assert found.lower_bound_seconds <= best[2] * (1 + 1e-12)


def test_a_plan_for_exact_times_loses_more_when_they_are_off():
    problem = cases.problem("deepseek-671b")
    faster = at_scale(problem, 0.7)
    best = plan(faster).iteration_seconds
    nominal, robust = plan(problem), plan(replace(problem, uncertainty=0.3))
    assert iteration_seconds(faster.job, robust.circuits) <= best * (1 + robust.worst_loss + 1e-9)
    assert iteration_seconds(faster.job, nominal.circuits) > best * (1 + 10 * robust.worst_loss)
    assert "planned for compute times up to 30% off" in robust.summary


def test_with_exact_times_the_loss_is_the_tolerance_that_was_spent():
    problem = cases.problem("pair")
    fastest, thrifty = plan(problem), plan(replace(problem, slowdown_tolerance=0.2))
    assert fastest.worst_loss == 0
    assert 0 < thrifty.worst_loss == pytest.approx(thrifty.iteration_seconds / fastest.iteration_seconds - 1)
    assert plan(problem, "PropAlloc").worst_loss is None


@pytest.mark.parametrize("uncertainty", [0, 0.3])
def test_under_tighter_limits_the_loss_is_still_against_the_given_best_times(uncertainty):
    problem = replace(cases.problem("pair"), uncertainty=uncertainty)
    first = plan(problem)
    thin = tuple(Limit((link,), 1) for link in problem.job.links)
    found = plan(replace(problem, wiring_limits=thin, best_times=first.best_times))
    losses = [iteration_seconds(problem.job.scaled(scale), found.circuits) / at - 1 for scale, at in first.best_times]
    assert found.worst_loss == pytest.approx(max(losses)) and found.worst_loss > 0.1


def test_rates_for_exact_times_overload_a_link_when_they_are_off():
    problem = replace(cases.problem("pair"), rate_control=True)
    with pytest.raises(AssertionError):
        followed_seconds(problem.job.scaled(0.7), plan(problem))


def test_safe_rates_hold_across_the_range_and_beat_fair_sharing():
    problem = replace(cases.problem("pair"), rate_control=True, uncertainty=0.3)
    found = plan(problem)
    for scale in np.linspace(0.7, 1.3, 13):
        job = problem.job.scaled(scale)
        assert followed_seconds(job, found) < 0.99 * iteration_seconds(job, found.circuits)


@settings(max_examples=120)
@given(small_problems(wide=False), st.sampled_from([0.02, 0.3]))
def test_published_rates_are_safe_and_keep_the_published_loss(problem, uncertainty):
    found = plan(replace(problem, rate_control=True, uncertainty=uncertainty))
    assume(found.rates is not None)
    assert "fail their check" not in found.summary
    for scale, best in found.best_times:
        assert followed_seconds(problem.job.scaled(scale), found) <= best * (1 + found.worst_loss + 1e-8)


@pytest.mark.parametrize("more_samples", [0, 16])
@pytest.mark.parametrize(
    ("stages", "micro_batches", "activation_bytes", "placement", "ports"),
    [
        ([(1.1, 0.6, 12), (0.2, 2.1, 5), (0.7, 0.7, 11), (1.7, 2.7, 4)], 3, 2.5, ("aabb", "ccdd"), 5),
        ([(1.0, 2.9, 18), (0.8, 2.0, 2), (1.7, 0.4, 7), (2.0, 1.6, 6)], 4, 0.5, ("abbb", "cddd"), 3),
    ],
)
def test_rates_are_safe_where_two_syncs_come_closest_between_the_cases(
    monkeypatch, more_samples, stages, micro_batches, activation_bytes, placement, ports
):
    monkeypatch.setattr(safe_rates, "_MAX_SAMPLES", more_samples)
    job = Job(
        stages=tuple(Stage(*figures) for figures in stages),
        micro_batches=micro_batches,
        activation_bytes=activation_bytes,
        gpus_per_stage=2,
        placement=tuple(map(tuple, placement)),
        port_bytes_per_second=1.0,
    )
    found = plan(Problem(job=job, ports=tuple((block, ports) for block in "abcd"), rate_control=True, uncertainty=0.3))
    assert found.rates is not None or not more_samples
    for scale in np.linspace(0.7, 1.3, 33):
        assert followed_seconds(job.scaled(scale), found) >= found.best_times[1].seconds * (1 - 1e-9)


@pytest.mark.parametrize(("more_samples", "slack"), [(0, 2.0), (24, 0.01)])
def test_a_head_start_is_never_more_than_the_true_one_and_nears_it_with_more_samples(more_samples, slack):
    rng = np.random.default_rng(0)
    for _ in range(100):
        fixed, computing = rng.uniform(0, 4, (2, 2, 3))

        def ready_at(scale, fixed=fixed, computing=computing):
            return (fixed + scale * computing).max(axis=1)

        true = min(np.diff(ready_at(scale))[0] for scale in np.linspace(0.7, 1.3, 601))
        head_starts = HeadStarts({scale: ready_at(scale) for scale in SCALES}, ready_at, more_samples)
        assert true - slack <= head_starts.least(0, 1) <= true + 1e-8


def test_rates_that_fail_their_check_give_way_to_none_if_times_are_uncertain(monkeypatch):
    def too_fast(*given):
        honest = safe_rates.safe_rates(*given)
        return honest._replace(schedule=replace(honest.schedule, rate=2 * honest.schedule.rate))

    monkeypatch.setattr(search, "safe_rates", too_fast)
    found = plan(replace(cases.problem("pair"), rate_control=True, uncertainty=0.3))
    assert "fail their check, so it shares fairly" in found.summary
    assert found.rates is None


@pytest.mark.parametrize("uncertainty", [0, 0.3])
def test_a_job_in_one_block_can_lose_nothing(uncertainty):
    job = cases.problem("pair").job
    job = replace(job, placement=(("a",) * len(job.stages),))
    problem = Problem(job=job, ports=(("a", 0),), uncertainty=uncertainty)
    assert plan(problem).worst_loss == 0
    assert plan(problem, "PropAlloc").worst_loss is None


def test_an_uncertainty_too_small_to_change_a_time_is_none():
    problem = cases.problem("pair")
    assert plan(replace(problem, uncertainty=1e-18)) == plan(problem)


def test_joint_refuses_uncertain_times():
    with pytest.raises(PlanningError, match="set its uncertainty to 0%, or use Auto"):
        plan(replace(cases.problem("pair"), rate_control=True, uncertainty=0.1), "Joint")


@pytest.mark.parametrize("uncertainty", [-0.1, 1, float("nan")])
def test_an_uncertainty_out_of_range_is_refused(uncertainty):
    with pytest.raises(PlanningError, match="from 0 to below 1"):
        replace(cases.problem("pair"), uncertainty=uncertainty)
