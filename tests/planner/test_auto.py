import math
import random
from dataclasses import replace
from itertools import compress

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from delta_ocs import Job, Problem, Stage, clock, plan, transfers
from delta_ocs.solve import planner
from delta_ocs.solve.auto import search, steps
from delta_ocs.solve.auto.relaxation import PLENTY
from delta_ocs.solve.auto.scoring import Scorer
from delta_ocs.solve.problem import Limit
from delta_ocs.solve.space import Space
from delta_ocs.workload import iteration
from delta_ocs.workload.iteration import Workload
from testbed import cases
from tests.planner import plain
from tests.planner.problems import fair_times, small_problems, topologies


@pytest.mark.parametrize("mode", ["fairShare", "rateControl"])
@pytest.mark.parametrize(("name", "ring"), cases.EVERY)
def test_it_reaches_the_best_known(name, ring, mode):
    by_mode = cases.BEST_KNOWN_BY_RING[ring][name]
    known = by_mode.get(mode, by_mode["fairShare"])
    found = plan(replace(cases.problem(name, ring), rate_control=mode == "rateControl"))
    ratio = found.iteration_seconds / known["iterationSeconds"]
    assert ratio < 1 - 1e-9 or (ratio <= 1 + 1e-9 and found.ports <= known["ports"])
    gap = found.iteration_seconds / found.lower_bound_seconds - 1
    assert 0 <= gap <= (5e-3 if mode == "fairShare" else 1e-4)


def assert_best(problem, found, seconds_by_ports):
    fastest = min(seconds for seconds, _ in seconds_by_ports)
    assert found.lower_bound_seconds <= fastest * (1 + 1e-12)
    enough = problem.slowest_accepted(fastest)
    assert found.iteration_seconds <= enough
    assert found.ports == min(ports for seconds, ports in seconds_by_ports if seconds <= enough)


@settings(max_examples=150)
@given(small_problems())
def test_it_agrees_with_brute_force_under_fair_sharing(problem):
    assert_best(problem, plan(problem), fair_times(problem))


@settings(max_examples=60)
@given(small_problems(wide=False))
def test_it_agrees_with_brute_force_under_rate_control(problem):
    problem = replace(problem, rate_control=True)
    every = topologies(problem)
    assume(len(every) <= 150)
    found = plan(problem)
    schedule = transfers(problem.job, found.circuits, found.rates)
    assert plain.checked_seconds(problem.job, found.circuits, schedule) == pytest.approx(found.iteration_seconds)
    score = Scorer(Space(problem, Workload(problem.job)).link_by_link(), rate_control=True)
    assert_best(problem, found, [(score(np.append(counts, PLENTY)), 2 * counts.sum()) for counts in every])
    assert found.iteration_seconds <= problem.slowest_accepted(min(fair_times(problem))[0])


@settings(max_examples=60)
@given(small_problems(), st.booleans())
def test_the_bound_holds_when_the_search_does_not_close(problem, rate_control):
    best = plan(replace(problem, rate_control=rate_control, slowdown_tolerance=0)).iteration_seconds
    for setting, value in (("_MAX_REFINING_WORK", -1), ("_MAX_VOLUME", -1)):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(steps, setting, value)
            assert plan(replace(problem, rate_control=rate_control)).lower_bound_seconds <= best * (1 + 1e-12)


def scattered(replicas, seed):
    rng = random.Random(seed)
    blocks = [f"b{index}" for index in range(replicas)]
    job = Job(
        stages=tuple(Stage(rng.uniform(0.02, 0.04), rng.uniform(0.04, 0.08), 2e9) for _ in range(4)),
        micro_batches=8,
        activation_bytes=5e7,
        gpus_per_stage=8,
        placement=tuple(tuple(rng.choice(blocks) for _ in range(4)) for _ in range(replicas)),
        port_bytes_per_second=5e10,
    )
    return Problem(job=job, ports=tuple(job.gpus_by_block.items()))


@pytest.mark.parametrize("rate_control", [False, True])
@pytest.mark.parametrize("time_limit", [0, 1])
def test_out_of_time_it_is_no_worse_than_a_baseline_and_gives_its_gap(time_limit, rate_control):
    problem = replace(scattered(24, seed=1), rate_control=rate_control)
    found = plan(problem, "Auto", time_limit)
    baselines = [plan(problem, name).iteration_seconds for name in ("PropAlloc", "SqrtAlloc", "IterHalve")]
    assert found.lower_bound_seconds < found.iteration_seconds <= min(baselines) * (1 + 1e-9)
    gap = found.iteration_seconds / found.lower_bound_seconds - 1
    assert f"within {math.ceil(gap * 1e5) / 1e3:g}%" in found.summary
    assert time_limit or "time limit" in found.summary


@settings(max_examples=12)
@given(small_problems(wide=False))
def test_joint_never_beats_the_bound(problem):
    problem = replace(problem, rate_control=True, slowdown_tolerance=0)
    assert plan(problem, "Joint", 1).iteration_seconds >= plan(problem).lower_bound_seconds * (1 - 1e-6)


def test_out_of_time_it_does_not_build_every_replica_of_a_regular_job(monkeypatch):
    problem = cases.problem("megatron-177b")
    one_replica = len(Workload(problem.job).pipeline(0).dag.seconds)
    monkeypatch.setattr(iteration, "MAX_TASKS", 4 * one_replica)
    baseline = plan(problem, "PropAlloc")
    assert plan(problem, "Auto", 0).iteration_seconds <= baseline.iteration_seconds * (1 + 1e-9)


def test_the_search_leaves_time_to_finish(monkeypatch):
    left, problem = [], cases.problem("pair")
    plan(problem)

    def spy(space, deadline, limit):
        left.append(deadline - clock.now())
        return search.search(space, deadline, limit)

    monkeypatch.setattr(planner, "search", spy)
    plan(problem, "Auto", 60)
    assert 0 < left[0] <= 57


def test_it_says_so_when_only_an_early_step_ran_out_of_time(monkeypatch):
    problem, now = cases.problem("pair"), [0.0]
    bound_of = search.lower_bound

    def slow_bound(space, seconds, allowance):
        now[0] = allowance.deadline + 1
        return bound_of(space, seconds, allowance)

    assert "time limit" not in plan(problem).summary
    monkeypatch.setattr(clock, "now", lambda: now[0])
    monkeypatch.setattr(search, "lower_bound", slow_bound)
    assert "time limit" in plan(problem).summary


@settings(max_examples=60)
@given(small_problems(), st.randoms(use_true_random=True))
def test_it_agrees_with_brute_force_under_wiring_limits_and_kept_circuits(problem, rng):
    links, every = problem.job.links, topologies(problem)
    fits, limited = rng.choice(every), np.array([rng.random() < 0.5 for _ in links])
    floor = np.array([rng.randint(1, count) for count in fits.tolist()])
    limit = Limit(tuple(compress(links, limited)), int(fits @ limited))
    allowed = (every >= floor).all(axis=1) & (every @ limited <= limit.circuits)
    found = plan(replace(problem, at_least=tuple(zip(links, floor.tolist())), wiring_limits=(limit,)))
    assert list(found.circuits.values()) in every[allowed].tolist()
    assert_best(problem, found, list(compress(fair_times(problem), allowed)))


def test_rates_that_fail_their_check_give_way_to_fair_ones_and_claim_no_proof(monkeypatch):
    problem, honest = replace(cases.problem("ring3"), rate_control=True), Scorer.schedule
    monkeypatch.setattr(Scorer, "schedule", lambda *given: replace(own := honest(*given), rate=2 * own.rate))
    found = plan(problem)
    assert "fail their check" in found.summary and "proved" not in found.summary
    assert found.iteration_seconds == pytest.approx(planner.iteration_seconds(problem.job, found.circuits))
    assert 1 + found.worst_loss == pytest.approx(found.iteration_seconds / found.best_times[0].seconds)
