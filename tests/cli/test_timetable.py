"""The analysis behind explain, report and --trace."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings

from delta_ocs import Job, Problem, Stage, iteration_seconds, plan
from delta_ocs.fabric.ports import count_ports
from delta_ocs.simulate.timetable import Timetable
from delta_ocs.solve.planner import schedule_on
from delta_ocs.workload.iteration import Workload
from tests.planner.jobs import jobs_with_circuits


def timetable_of(job, circuits, rates=None):
    workload = Workload(job)
    return Timetable(workload, schedule_on(workload, circuits, rates))


def assert_spans_the_iteration(path, seconds):
    assert path[0].start == 0
    assert all(one.end == pytest.approx(other.start, abs=1e-6) for one, other in pairwise(path))
    assert sum(span.seconds for span in path) == pytest.approx(seconds)


def test_the_critical_path_by_hand():
    job = Job(
        stages=(Stage(1, 2, 40, 0.5), Stage(1, 2, 10)),
        micro_batches=1,
        activation_bytes=1,
        gpus_per_stage=2,
        placement=(("a", "b"), ("c", "d")),
        port_bytes_per_second=10,
    )
    path = timetable_of(job, dict.fromkeys(job.links, 1)).critical_path
    kinds = ["forward", "fwd", "forward", "backward", "bwd", "backward", "sync", "optimizer"]
    assert [span.kind for span in path] == kinds
    # One circuit for two GPUs doubles the time of each transfer.
    assert [span.seconds for span in path] == pytest.approx([1, 0.2, 1, 2, 0.2, 2, 8, 0.5])
    assert [span.held_up_seconds for span in path if span.link] == pytest.approx([0.1, 0.1, 4])
    assert [span.link for span in path if span.link] == [("a", "b"), ("a", "b"), ("a", "c")]


@settings(max_examples=120)
@given(jobs_with_circuits())
def test_the_critical_path_has_no_gap_and_links_carry_their_bytes(case):
    job, circuits = case
    timetable = timetable_of(job, circuits)
    assert_spans_the_iteration(timetable.critical_path, iteration_seconds(job, circuits))
    spans = [span for replica in range(len(job.placement)) for span in timetable.spans(replica)]
    assert set(timetable.critical_path) <= set(spans)
    assert max(span.end for span in spans) == pytest.approx(timetable.iteration_seconds)
    channels = timetable.workload.channels
    for lane in range(2 * len(job.links)):
        moments, rates = timetable.lane_rates(lane)
        due = (channels.transfer_bytes * channels.transfers)[channels.lane == lane].sum() * job.gpus_per_stage
        assert (np.diff(moments) * rates[:-1]).sum() == pytest.approx(due)


@settings(max_examples=20)
@given(jobs_with_circuits(max_replicas=3, max_stages=3))
def test_the_critical_path_follows_planned_rates(case):
    job, circuits = case
    ports, at_least = tuple(count_ports(circuits).items()), tuple(circuits.items())
    found = plan(Problem(job=job, ports=ports, at_least=at_least, rate_control=True), "Auto", 1)
    assert_spans_the_iteration(timetable_of(job, found.circuits, found.rates).critical_path, found.iteration_seconds)
