from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from delta_ocs import Job, Problem, Stage, plan
from tests.planner import plain
from tests.planner.jobs import jobs

BASELINES = ("PropAlloc", "SqrtAlloc", "IterHalve")


def star(ratio, ports):
    """Block a sends one byte to b along the pipeline, and `ratio` bytes to c in the ring. Only a and c lack ports."""
    job = Job(
        stages=(Stage(1, 1, ratio), Stage(1, 1, 1)),
        micro_batches=1,
        activation_bytes=1,
        gpus_per_stage=64,
        placement=(("a", "b"), ("c", "d")),
        port_bytes_per_second=1,
    )
    return Problem(job=job, ports=(("a", ports), ("b", 999), ("c", ports), ("d", 999)))


@pytest.mark.parametrize(("name", "counts"), [("PropAlloc", (2, 32)), ("SqrtAlloc", (7, 27)), ("IterHalve", (15, 19))])
def test_sixteen_times_the_traffic_gets(name, counts):
    circuits = plan(star(16, 34), name).circuits
    assert (circuits["a", "b"], circuits["a", "c"]) == counts


@given(st.floats(0.01, 100), st.integers(2, 20))
def test_propalloc_has_the_shortest_longest_transmission(ratio, ports):
    circuits = plan(star(ratio, ports), "PropAlloc").circuits
    best = min(max(1 / x, ratio / y) for x, y in product(range(1, ports), repeat=2) if x + y <= ports)
    assert max(1 / circuits["a", "b"], ratio / circuits["a", "c"]) == pytest.approx(best)


@given(jobs(), st.sampled_from(BASELINES), st.integers(0, 9))
def test_a_baseline_connects_every_pair_within_its_ports_and_reports_its_real_time(job, name, more):
    ports = {block: more + sum(block in link for link in job.links) for block in job.gpus_by_block}
    found = plan(Problem(job=job, ports=tuple(ports.items())), name)
    spare = {block: ports[block] - sum(n for link, n in found.circuits.items() if block in link) for block in ports}
    assert min([*spare.values(), *(count - 1 for count in found.circuits.values())]) >= 0
    assert not job.activation_bytes or not any(spare[a] and spare[b] for a, b in job.links)
    assert found.iteration_seconds == pytest.approx(plain.iteration_seconds(job, found.circuits), rel=1e-9)
