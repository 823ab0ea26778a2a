"""Auto against an exhaustive search on rings under rate control, for ports as well as time."""

import random

import numpy as np
import pytest

from delta_ocs import Job, Problem, Stage, plan, transfers
from delta_ocs.solve.auto import steps
from delta_ocs.solve.auto.relaxation import PLENTY
from delta_ocs.solve.auto.scoring import Scorer
from delta_ocs.solve.space import Space
from delta_ocs.workload.iteration import Workload
from tests.planner import plain
from tests.planner.problems import topologies


def ring(stages, replicas, *, per_block, gpus, ports, tolerance=0.0, direction="BothWays"):
    job = Job(
        stages=tuple(stages),
        micro_batches=4,
        activation_bytes=1e7,
        gpus_per_stage=gpus,
        placement=tuple(tuple(f"r{r}g{s // per_block}" for s in range(len(stages))) for r in range(replicas)),
        port_bytes_per_second=5e10,
        ring=direction,
    )
    every = tuple((block, ports) for block in job.gpus_by_block)
    return Problem(job=job, ports=every, rate_control=True, slowdown_tolerance=tolerance)


def random_ring(replicas, seed):
    """Each replica is one block, so the ring's links are all that the job has."""
    rng = random.Random(seed)
    stages = [
        Stage(rng.uniform(0.02, 0.08), rng.uniform(0.05, 0.16), rng.uniform(1e9, 12e9), rng.uniform(0, 0.05))
        for _ in range(rng.randint(1, 3))
    ]
    return ring(
        stages,
        replicas,
        per_block=len(stages),
        gpus=rng.randint(2, 4),
        ports=rng.randint(4, 8 if replicas < 6 else 5),
        tolerance=rng.choice([0, 0, 0.02]),
        direction=rng.choice(["BothWays", "BothWays", "BothWays", "OneWay"]),
    )


# About one odd ring in fifty gains from unequal counts, and the later seeds draw some that do.
@pytest.mark.parametrize("seed", [0, 1, 2, 16, 17, 33, 77])
@pytest.mark.parametrize("replicas", [3, 4, 5, 6, 7])
def test_no_topology_is_faster_or_as_fast_on_fewer_ports(replicas, seed, monkeypatch):
    """Under rate control a circuit more never slows a job, so two layers of topologies stand for all."""
    if replicas % 2:
        monkeypatch.setattr(steps, "_MAX_REFINING_WORK", -1)  # As if the job were too large to be refined anyway.
    problem = random_ring(replicas, seed)
    found = plan(problem)

    every = topologies(problem)
    allowed = set(map(tuple, every.tolist()))
    one_more = np.eye(every.shape[1], dtype=np.int64)
    full = [counts for counts in every if allowed.isdisjoint(map(tuple, (counts + one_more).tolist()))]
    score = Scorer(Space(problem, Workload(problem.job)).link_by_link(), rate_control=True)
    enough = problem.slowest_accepted(min(score(np.append(counts, PLENTY)) for counts in full))
    assert found.iteration_seconds <= enough
    for counts in every[2 * every.sum(axis=1) == found.ports - 2]:
        assert score(np.append(counts, PLENTY)) > enough


def test_an_odd_ring_saves_ports_with_unequal_counts(monkeypatch):
    stages = [
        Stage(0.0207, 0.1264, 4.85e9, 0.012),
        Stage(0.0662, 0.0915, 6.72e9, 0.0394),
        Stage(0.0495, 0.0756, 6.45e9, 0.03),
        Stage(0.0731, 0.1421, 4.49e9),
    ]
    problem = ring(stages, 5, per_block=3, gpus=8, ports=36)
    found = plan(problem)
    schedule = transfers(problem.job, found.circuits, found.rates)
    assert plain.checked_seconds(problem.job, found.circuits, schedule) == pytest.approx(found.iteration_seconds)

    monkeypatch.setattr(steps, "_MAX_ODD_RING_WORK", -1)
    equal = plan(problem)
    assert found.iteration_seconds <= equal.iteration_seconds * (1 + 1e-9)
    assert found.ports < equal.ports
