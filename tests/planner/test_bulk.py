"""Long pipelines have their bulk simulated apart. Here every pipeline counts as long."""

import math
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import assume, given, settings

from delta_ocs.simulate.simulator import Simulator
from delta_ocs.simulate.windows import heads
from delta_ocs.workload import iteration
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
