import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.scattered import scattered
from delta_ocs import clock, iteration_seconds, plan
from delta_ocs.solve.auto import fitting
from delta_ocs.solve.auto.effort import Effort
from delta_ocs.solve.auto.fitting import fit, leanest
from delta_ocs.solve.auto.relaxation import PLENTY, Relaxation
from delta_ocs.solve.baselines import CLAIMS
from delta_ocs.solve.space import Space
from delta_ocs.workload.iteration import Workload
from tests.planner.problems import small_problems, topologies


@pytest.fixture
def no_hurry(monkeypatch):
    """The default effort, however busy the machine is."""
    monkeypatch.setattr(clock, "now", lambda: 0.0)


def relaxation_of(problem):
    return Relaxation(problem, Workload(problem.job), np.arange(len(problem.job.links)))


def allowance_for(problem):
    return Effort(Space(problem, Workload(problem.job)), math.inf, 60).until(1.0)


def relaxed_times(problem, relaxation):
    return [relaxation.bound(np.append(counts, PLENTY)) for counts in topologies(problem)]


@settings(max_examples=60)
@given(small_problems(wide=False), st.sampled_from([0, 1, fitting._BOXES_PER_VARIABLE]))
def test_no_topology_beats_the_bound_even_when_the_boxes_run_out(problem, boxes):
    relaxation = relaxation_of(problem)
    times = relaxed_times(problem, relaxation)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fitting, "_BOXES_PER_VARIABLE", boxes)
        found = fit(relaxation, 0.0, 2 * max(times), allowance_for(problem))
    assert found.bound <= min(times)
    assert found.least is None or found.least[:-1].tolist() in topologies(problem).tolist()


@settings(max_examples=40)
@given(small_problems(wide=False), st.randoms(use_true_random=True))
def test_lean_counts_keep_the_limits_and_are_no_more_than_the_known_ones(problem, rng):
    relaxation = relaxation_of(problem)
    known = np.minimum(np.append(rng.choice(topologies(problem)), PLENTY), relaxation.whole[1])
    seconds = relaxation.bound(known) * (1 + 1e-9)
    lean = leanest(relaxation, known, relaxation.whole[1], seconds, allowance_for(problem))
    assert lean[:-1].tolist() in topologies(problem).tolist()
    assert lean.sum() <= known.sum()


@settings(max_examples=30)
@given(small_problems(), st.randoms(use_true_random=True))
def test_releases_do_not_depend_on_the_counts_asked_for_before(problem, rng):
    used = relaxation_of(problem)
    for counts in rng.choices(topologies(problem), k=4):
        counts = np.append(counts, PLENTY)
        assert used.released(counts).tolist() == relaxation_of(problem).released(counts).tolist()


@pytest.mark.parametrize("ring", ["OneWay", "BothWays"])
@pytest.mark.parametrize(("shared", "seed"), [(False, 5), (True, 6)])
@pytest.mark.usefixtures("no_hurry")
def test_scattered_replicas_come_close_to_the_bound(shared, seed, ring):
    found = plan(scattered(32, shared=shared, seed=seed, ring=ring))
    assert found.iteration_seconds <= found.lower_bound_seconds * 1.001


def test_fitted_counts_fill_the_cuts_that_several_links_share():
    problem = scattered(32, shared=True, seed=7, ring="BothWays")
    relaxation = relaxation_of(problem)
    target = 9.04
    least, _ = fitting._Search(relaxation, relaxation.whole, allowance_for(problem)).settled(target)
    assert relaxation.bound(least) <= target


@pytest.mark.usefixtures("no_hurry")
def test_scattered_replicas_get_the_same_plan_twice_with_no_circuit_to_spare():
    problem = replace(scattered(16, shared=True, seed=8), slowdown_tolerance=0.01)
    found = plan(problem)
    assert found == plan(problem)
    slowest = problem.slowest_accepted(found.best_times[0].seconds)
    assert found.iteration_seconds <= slowest
    for link, count in found.circuits.items():
        assert count == 1 or iteration_seconds(problem.job, found.circuits | {link: count - 1}) > slowest


@pytest.mark.usefixtures("no_hurry")
def test_scattered_replicas_lose_less_than_any_baseline_when_their_times_are_uncertain():
    problem = scattered(16, shared=True, seed=9)
    robust = plan(replace(problem, uncertainty=0.3))

    def worst_ratio(found):
        return max(
            iteration_seconds(problem.job.scaled(scale), found.circuits) / seconds
            for scale, seconds in robust.best_times
        )

    assert worst_ratio(robust) == pytest.approx(1 + robust.worst_loss)
    assert worst_ratio(robust) < min(worst_ratio(plan(problem, name)) for name in CLAIMS)
