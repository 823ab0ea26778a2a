"""Short runs on the emulated fabric. They assert on bytes and progress, and only the closed loop on time."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from delta_ocs.workload.schedules import rows_of
from testbed.cluster.programs import SetupError
from testbed.cluster.waiting import until
from testbed.emulator.calibration import NOMINAL, port_rate
from testbed.emulator.closed_loop import PROFILE_ERROR, close_loop
from testbed.emulator.fabric import emulated_fabric
from testbed.emulator.jobs import ALL_TO_ALL, GATHER, SHARED_RING, ZERO_BUBBLE
from testbed.emulator.neighbours import NEIGHBOUR, RESIDENT, live_through
from testbed.emulator.topologies import measure
from testbed.emulator.training import training

CONNECT = "import socket, sys; socket.create_connection((sys.argv[1], 9), 10)"


@pytest.fixture(scope="module")
def fabric():
    with emulated_fabric() as fabric:
        yield fabric


@pytest.mark.parametrize("job", [SHARED_RING, GATHER, ZERO_BUBBLE, ALL_TO_ALL], ids=lambda job: job.name)
def test_each_direction_of_each_link_carries_the_predicted_bytes(fabric, job):
    fabric.describe(block_gpus=24, lending={"enabled": False})
    status = fabric.admit(f"default/{job.name}", job.spec(NOMINAL))
    measured = measure(fabric, job, NOMINAL, status, steps=3)
    fabric.delete(f"default/{job.name}")
    assert measured.sent_bytes.keys() == measured.predicted_bytes.keys()
    # Only a ring of three or more leaves a direction idle.
    assert (0 in measured.predicted_bytes.values()) == (job in (SHARED_RING, GATHER))
    assert abs(measured.bytes_error) < 0.05, measured


def test_zero_bubble_stages_put_off_the_weights_gradients_as_the_planners_table_does(fabric):
    job = replace(ZERO_BUBBLE, placement=(("b0", "b0", "b0"),))
    rows = rows_of(job.schedule, 3, 2, job.micro_batches)
    planned = [[(work.chunk, work.letter) for cell in row for work in cell] for row in rows]
    with training(fabric, "alone", job, NOMINAL.scale, steps=1) as run:
        slept = [[(chunk, letter) for chunk, letter, _ in run.sleeps(rank)] for rank in range(3)]
    assert slept == planned
    assert "WW" in "".join(letter for _, letter in slept[-1])


def test_the_loss_falls_and_only_the_switch_joins_the_blocks(fabric):
    fabric.describe(block_gpus=24, lending={"enabled": False})
    key = "default/gather"
    fabric.admit(key, GATHER.spec(NOMINAL))
    with training(fabric, key, GATHER, NOMINAL.scale, steps=3) as run:
        first, second, third = run.wait_for(3)
        assert first.loss > second.loss > third.loss

        near, far = (fabric.network.attach(key, block, nics=1) for block in ("b0", "b3"))
        address = far.run("ip", "-brief", "-4", "address", "show", "eth0").split()[2].removesuffix("/32")
        with pytest.raises(SetupError, match="Connection refused"):
            near.run(sys.executable, "-c", CONNECT, address)
        fabric.network.follow_switch({})
        with pytest.raises(SetupError, match="Network is unreachable"):
            near.run(sys.executable, "-c", CONNECT, address)
    assert fabric.network.cuts
    fabric.delete(key)


def test_a_job_trains_through_a_loan_a_recall_and_a_dead_controller(fabric):
    story = live_through(fabric, NOMINAL, steps_per_period=1)
    assert [period.circuits for period in story.periods] == [
        {RESIDENT: 2},
        {RESIDENT: 2, NEIGHBOUR: 8},
        {RESIDENT: 2, NEIGHBOUR: 2},
        {RESIDENT: 2, NEIGHBOUR: 2},
        {RESIDENT: 2},
    ]
    assert story.cuts == []


def test_a_profile_from_traces_puts_a_running_jobs_prediction_right(fabric):
    loop = close_loop(fabric, port_rate(fabric.plane), -PROFILE_ERROR)
    assert loop.error_before < -0.25, loop
    assert abs(loop.error_after) < 0.05, loop
    assert loop.cuts == []


def test_without_root_it_says_so(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    with pytest.raises(SetupError, match="needs root"), emulated_fabric():
        pass


OWNER = """
import signal
from testbed.emulator.fabric import emulated_fabric
with emulated_fabric() as fabric:
    print(fabric.network.attach("job", "b0", 1).pid, flush=True)
    signal.pause()
"""


def namespaces_in_use():
    found = subprocess.run(["lsns", "--type=net", "--noheadings", "--output=NS"], capture_output=True, text=True)
    return set(found.stdout.split())


def test_no_namespace_outlives_a_killed_run():
    before = namespaces_in_use()
    with subprocess.Popen([sys.executable, "-c", OWNER], cwd=Path(__file__).parents[2], stdout=subprocess.PIPE) as run:
        assert run.stdout.readline()
        made = namespaces_in_use() - before
        run.kill()
    assert len(made) == 7
    until(lambda: made.isdisjoint(namespaces_in_use()), "the namespaces to go")
