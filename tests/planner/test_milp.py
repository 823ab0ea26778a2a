"""Topo and Joint, against the best known times, the simulator, the full model and each other's solver."""

import itertools
import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

from delta_ocs import Job, Problem, Stage, clock
from delta_ocs.simulate.check import check
from delta_ocs.simulate.simulator import Simulator
from delta_ocs.solve.linear import Program, SolverError, minimize
from delta_ocs.solve.milp import frame, search
from delta_ocs.solve.milp.fixed_step import solve_fixed_step
from delta_ocs.solve.milp.frame import Frame
from delta_ocs.solve.milp.intervals import IntervalModel
from delta_ocs.solve.milp.pruning import contenders, grid_of
from delta_ocs.solve.milp.search import Statistics, optimize
from delta_ocs.solve.milp.solvers import Solver
from delta_ocs.solve.problem import Limit
from delta_ocs.solve.space import Space
from delta_ocs.workload.iteration import Workload
from delta_ocs.workload.symmetry import Classes
from testbed import cases
from tests.planner.jobs import jobs

both = pytest.mark.parametrize("rate_control", [False, True], ids=["Topo", "Joint"])


def space_of(problem):
    return Space(problem, Workload(problem.job))


def solve(space, rate_control, seconds=120, **options):
    """The plan, its time as the planner would work it out, and the solver's statistics."""
    statistics, options = Statistics(), {"solver": "HiGHS", "hot_start": False, **options}
    deadline = clock.now() + seconds
    found = optimize(space, rate_control=rate_control, deadline=deadline, statistics=statistics, **options)
    circuits = dict(zip(space.problem.job.links, found.circuits))
    assert all(sum(circuits[link] for link in limit.links) <= limit.circuits for limit in space.problem.limits)
    assert (found.schedule is not None) == rate_control
    if rate_control:
        return found, check(space.workload, found.circuits, found.schedule).iteration_seconds, statistics
    return found, space.simulator.fair(found.circuits).iteration_seconds, statistics


def tiny(placement, ports=3, micro_batches=1):
    """Its times are whole seconds, so that steps of a second lose little."""
    stages = (Stage(1, 1, 4), Stage(1, 1, 4, 1), Stage(1, 1, 2))[: len(placement[0])]
    job = Job(
        stages=stages,
        micro_batches=micro_batches,
        activation_bytes=1,
        gpus_per_stage=2,
        placement=tuple(map(tuple, placement)),
        port_bytes_per_second=1,
    )
    return Problem(job=job, ports=tuple((block, ports) for block in job.gpus_by_block))


@both
@pytest.mark.parametrize("name", ["pair", "ring3", "one-replica"])
def test_highs_reaches_the_best_known_time_unaided(name, rate_control):
    best = cases.BEST_KNOWN[name]["rateControl" if rate_control else "fairShare"]
    found, seconds, statistics = solve(space_of(cases.problem(name)), rate_control)
    assert statistics.objective_seconds <= best["iterationSeconds"] * 1.0002
    assert seconds == pytest.approx(best["iterationSeconds"], rel=2e-4)
    assert 2 * found.circuits.sum() <= best["ports"]
    assert "with HiGHS finished" in found.summary


@both
@pytest.mark.parametrize("name", ["pair", "ring3", "one-replica"])
def test_the_solvers_agree(name, rate_control):
    pytest.importorskip("gurobipy")
    space = space_of(cases.problem(name))
    highs, gurobi = (solve(space, rate_control, solver=solver)[2] for solver in ("HiGHS", "Gurobi"))
    assert (highs.solver, gurobi.solver) == ("HiGHS", "Gurobi")
    assert gurobi.objective_seconds == pytest.approx(highs.objective_seconds, rel=1e-5)


def test_highs_takes_over_when_gurobi_refuses():
    pytest.importorskip("gurobipy")
    program, solver = Program(), Solver("Gurobi")
    program.row([(program.variable(cost=1 + index), 1) for index in range(2001)], lower=3)
    assert solver.solve(program, math.inf).objective == 3
    if solver.name == "Gurobi":
        pytest.skip("this licence has no size limit")
    assert "its licence does not cover 2,001 variables" in solver.fallback


@pytest.mark.parametrize("solver", ["HiGHS", "Gurobi"])
def test_a_solver_keeps_the_start_that_it_is_given(solver):
    """A market split: no solver finds the planted solution by itself in the time."""
    rng, program = np.random.default_rng(0), Program()
    planted = rng.integers(0, 2, 60).astype(float)
    chosen = [program.variable(0, 1, integer=True) for _ in planted]
    for weights in rng.integers(1, 100, (10, 60)):
        program.row(zip(chosen, weights.tolist()), weights @ planted, weights @ planted)
    assert Solver(solver).solve(program, clock.now() + 10, start=planted).values == pytest.approx(planted)


@both
def test_the_hot_start_is_accepted(rate_control):
    found, seconds, statistics = solve(space_of(cases.problem("pair")), rate_control, hot_start=True)
    assert statistics.hot_start_accepted
    assert (seconds < statistics.start_seconds * 0.97) == rate_control
    assert ("improved on the hot start" if rate_control else "kept the hot start") in found.summary


@both
def test_with_no_time_the_start_is_returned(rate_control):
    found, seconds, statistics = solve(space_of(cases.problem("pair")), rate_control, seconds=0, hot_start=True)
    assert "reached its time limit and kept the hot start" in found.summary
    assert seconds == pytest.approx(statistics.start_seconds)


@pytest.mark.parametrize(("module", "limit"), [(frame, "MAX_COEFFICIENTS"), (search, "_MAX_TASKS")])
def test_a_model_past_a_limit_is_not_built(monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 10)
    found, _, statistics = solve(space_of(cases.problem("pair")), True)
    assert "the limit of 10" in found.summary
    assert statistics.variables == 0


def test_a_schedule_that_fails_its_check_is_dropped(monkeypatch):
    polish = search.polish
    monkeypatch.setattr(search, "polish", lambda *given: replace(good := polish(*given), rate=good.rate * 2))
    found, seconds, _ = solve(space_of(cases.problem("pair")), True)
    assert "failed its check" in found.summary
    assert seconds == pytest.approx(cases.BEST_KNOWN["pair"]["fairShare"]["iterationSeconds"])


def test_tolerance_buys_the_fewest_ports():
    """Nothing contends in this job, so the simulator gives every topology's time under rate control too."""
    space = space_of(replace(cases.problem("one-replica"), slowdown_tolerance=0.02))
    fitting = [counts for counts in itertools.product(range(1, 8), repeat=4) if min(space.spare(counts)) >= 0]
    times = {counts: space.simulator.fair(space.circuits(counts)).iteration_seconds for counts in fitting}
    slowest = space.problem.slowest_accepted(min(times.values()))
    found, seconds, _ = solve(space, True)
    assert seconds <= slowest
    assert 2 * found.circuits.sum() == min(space.ports(counts) for counts in fitting if times[counts] <= slowest) < 32


def test_wiring_limits_hold():
    problem = cases.problem("pair")
    _, seconds, _ = solve(space_of(replace(problem, wiring_limits=(Limit((("r0g0", "r1g0"),), 2),))), True)
    assert seconds > cases.BEST_KNOWN["pair"]["rateControl"]["iterationSeconds"] * 1.01


@pytest.mark.parametrize("one_grid", [False, True])
def test_the_pruned_model_grows_linearly(one_grid):
    problem, sizes = cases.problem("pair"), []
    for micro_batches in (32, 128, 512):
        space = space_of(replace(problem, job=replace(problem.job, micro_batches=micro_batches)))
        iteration, simulated = space.simulator.iteration, space.simulator.fair(space.circuits([1] * len(space.sizes)))
        grids = [grid_of(iteration, tasks, simulated, 0) for tasks in contenders(iteration, one_grid=one_grid)]
        model = IntervalModel(Frame(space, simulated.iteration_seconds), grids, rate_control=True)
        sizes.append(len(model.program.columns))
    assert sizes[2] - sizes[1] == pytest.approx(4 * (sizes[1] - sizes[0]), rel=0.1)


def test_widening_finds_what_the_anchors_cut_off():
    space = space_of(tiny(["aab", "bab"]))
    iteration, simulated = space.simulator.iteration, space.simulator.fair(space.circuits([3]))
    grids = [grid_of(iteration, tasks, simulated, 0) for tasks in contenders(iteration, one_grid=False)]
    narrow = IntervalModel(Frame(space, simulated.iteration_seconds * 1.001), grids, rate_control=True)
    narrow_seconds = Solver("HiGHS").solve(narrow.program, math.inf).objective * narrow.frame.unit_seconds
    _, seconds, statistics = solve(space, True, seconds=5)
    assert statistics.widenings > 0
    assert seconds < narrow_seconds * 0.99


def test_topo_widens_when_equal_rates_cannot_follow_the_simulation():
    """A NIC binds here, so flows on one link have different max-min rates, and the first model has no solution."""
    _, seconds, statistics = solve(space_of(tiny(["ab", "bb", "ba", "ab"], ports=8)), False, hot_start=True)
    assert statistics.widenings > 0
    assert statistics.objective_seconds == pytest.approx(seconds)


def test_a_sync_gets_no_interval_before_the_transfers_that_it_waits_for():
    space = space_of(tiny(["ab", "cd"], micro_batches=3))
    iteration, simulated = space.simulator.iteration, space.simulator.fair(space.circuits([1] * len(space.sizes)))
    grid = grid_of(iteration, *contenders(iteration, one_grid=True), simulated, 0)
    syncs = [task for task in grid.windows if task > iteration.sync_start[0]]
    last_gradient = grid.windows[max(set(grid.windows) - set(syncs))]
    # Stage 0 has a backward pass between, which takes an interval. Stage 1 has nothing.
    assert [grid.windows[task].start - last_gradient.start for task in syncs] == [2, 1]


@both
@pytest.mark.parametrize("placement", [["ab", "cd"], ["aa", "bb"], ["aa", "bc"]], ids="-".join)
def test_fixed_steps_agree_with_variable_intervals(placement, rate_control):
    space = space_of(tiny(placement))
    *_, statistics = solve(space, rate_control)
    seconds, counts = solve_fixed_step(space, rate_control=rate_control, step_seconds=1, steps=18, solver="HiGHS")
    assert seconds == pytest.approx(statistics.objective_seconds, rel=1e-5)
    assert min(space.spare(counts)) >= 0
    assert solve_fixed_step(space, rate_control=rate_control, step_seconds=1, steps=round(seconds) - 1) is None


@pytest.mark.parametrize("placement", [["ab", "cd"], ["a", "b", "c"], ["aa", "bc"]], ids="-".join)
def test_replica_reduction_agrees_with_the_full_model(placement):
    """The full model has every replica and channel, on one grid, unpruned."""
    problem = tiny(placement, ports=4 if len(placement) == 3 else 3)
    full = space_of(problem).link_by_link()
    folded = full.simulator.iteration.classes
    full.simulator = Simulator(full.workload.folded(Classes(*(np.arange(len(each)) for each in folded))))
    *_, whole = solve(full, True, one_grid=True, prune=False)
    _, seconds, reduced = solve(space_of(problem), True)
    assert reduced.variables < whole.variables
    assert seconds == pytest.approx(whole.objective_seconds, rel=1e-5)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(jobs(max_replicas=3, max_stages=3, max_micro_batches=2, max_gpus_per_stage=2))
def test_joint_is_as_fast_as_it_claims_on_any_placement(job):
    if job.links:
        space = space_of(Problem(job=job, ports=tuple((block, 5) for block in job.gpus_by_block)))
        found, seconds, statistics = solve(space, True, seconds=1)
        assert "failed its check" not in found.summary
        assert seconds <= min(statistics.start_seconds, statistics.objective_seconds) * (1 + 1e-5)


def test_it_can_stop_at_the_first_objective(monkeypatch):
    monkeypatch.delattr(search._Search, "minimize_ports")
    began = clock.now()
    _, _, statistics = solve(space_of(cases.problem("pair")), True, fewest_ports=False)
    assert began < statistics.closed_at < clock.now()
    assert solve(space_of(cases.problem("pair")), True, 0, fewest_ports=False)[2].closed_at == math.inf


def test_gurobi_runs_unasked_only_with_a_licence_of_the_user_s(monkeypatch, tmp_path):
    pytest.importorskip("gurobipy")
    monkeypatch.delenv("GRB_LICENSE_FILE", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert Solver().name == "HiGHS"
    (tmp_path / "gurobi.lic").touch()
    assert Solver().name == "Gurobi"


def test_a_breakdown_of_highs_is_not_taken_for_infeasibility():
    infeasible, broken = Program(), Program()
    infeasible.row([(infeasible.variable(0, 1), 1)], lower=3)
    broken.row([(broken.variable(), 1e30)], lower=3)
    assert minimize(infeasible) is None
    with pytest.raises(SolverError, match="HiGHS"):
        minimize(broken)


@pytest.mark.parametrize(("limit", "words"), [("SoftMemLimit 1e-9", "memory limit"), ("WorkLimit 0", "status 16")])
def test_highs_takes_over_when_gurobi_breaks_down_and_not_for_infeasibility(limit, words, monkeypatch, tmp_path):
    pytest.importorskip("gurobipy")
    solver = Solver("Gurobi")
    infeasible = Program()
    infeasible.row([(infeasible.variable(0, 1), 1)], lower=3)
    assert solver.solve(infeasible, math.inf).values is None
    assert solver.name == "Gurobi"

    program = Program()
    chosen = [program.variable(0, 1, integer=True) for _ in range(12)]
    for weights in np.random.default_rng(0).integers(1, 100, (2, 12)).tolist():
        program.row(zip(chosen, weights), sum(weights[::2]), sum(weights[::2]))
    (tmp_path / "gurobi.env").write_text(limit)
    monkeypatch.chdir(tmp_path)
    assert solver.solve(program, math.inf).values is not None
    assert solver.fallback == f"Gurobi failed ({words}), so HiGHS took over."


@pytest.mark.parametrize("solver", ["HiGHS", "Gurobi"])
def test_ctrl_c_ends_a_solve_that_would_not_end(solver):
    program = f"""
import math, os, signal, threading, numpy as np
signal.signal(signal.SIGINT, signal.default_int_handler)  # A test run in the background inherits SIG_IGN.
from delta_ocs.solve.milp.solvers import Program, Solver
program, solver = Program(), Solver("{solver}")
chosen = [program.variable(0, 1, integer=True) for _ in range(90)]
solver.solve(program, math.inf)
for weights in np.random.default_rng(0).integers(1, 100, (10, 90)).tolist():
    program.row(zip(chosen, weights), sum(weights) // 2, sum(weights) // 2)
threading.Timer(1, os.kill, (os.getpid(), 2)).start()
try:
    solver.solve(program, math.inf)
except KeyboardInterrupt:
    raise SystemExit(130)
"""
    assert subprocess.run([sys.executable, "-c", program], timeout=120).returncode == 130
