"""A job starts from a wrong profile, is traced, and gets the measured one while it trains on."""

import subprocess
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import NamedTuple

from testbed.cluster.rig import DELTACTL
from testbed.cluster.waiting import until
from testbed.emulator.calibration import NOMINAL
from testbed.emulator.fabric import EmulatedFabric
from testbed.emulator.jobs import Calibration, EmulatedJob
from testbed.emulator.network import Lane
from testbed.emulator.training import UNTIL_STOPPED, TrainingFailed, training

PROFILE_ERROR = 0.4
TRACED = EmulatedJob(
    "traced", (("b0", "b0", "b1"), ("b2", "b2", "b3")), gradient_bytes=(6e9, 4e9, 6e9), gpus_per_process=1
)
"""A process is one GPU here, as a trace's world size must be its job's. Its traces have no shapes, since the trainer's
sizes are shrunk and the job's are not."""

_KEY = f"default/{TRACED.name}"
_TRACED_STEPS = 5
_STEPS_UNTIL_WRITTEN = _TRACED_STEPS + 3
"""Two come before the traced ones, and no rank ends the one after them until all have written their traces."""
_STEPS_AFTER = 5


class Loop(NamedTuple):
    """Predictions are those in the job's status, in seconds."""

    profile_error: float
    """Of all the first profile's times."""
    predicted_before: float
    predicted_after: float
    seconds: float
    """The median of the steps that began once the measured profile was in force."""
    slowest_seconds: float
    """Of the steps from the edit on."""
    cuts: list[Lane]

    @property
    def error_before(self) -> float:
        return self.predicted_before / self.seconds - 1

    @property
    def error_after(self) -> float:
        return self.predicted_after / self.seconds - 1


def close_loop(fabric: EmulatedFabric, port_bytes_per_second: float, profile_error: float) -> Loop:
    """Raises TrainingFailed if a step is lost, since every later loss is then wrong."""
    wrong = _wrong_by(profile_error, port_bytes_per_second)
    earlier_cuts = len(fabric.network.cuts)
    fabric.describe(block_gpus=8, blockLabel="example.com/block", lending={"enabled": False})
    before = fabric.admit(_KEY, TRACED.spec(wrong))
    fabric.release_pods(_KEY, len(TRACED.blocks), TRACED.gpus_per_process)
    with training(fabric, _KEY, TRACED, wrong.scale, UNTIL_STOPPED, _TRACED_STEPS) as run:
        run.wait_for(_STEPS_UNTIL_WRITTEN)
        measured_job = _profile(fabric, run.traces)

        edited_in = len(run.steps())
        fabric.plane.kubectl("apply", "-f", "-", stdin=measured_job)
        until(lambda: fabric.is_in_force(_KEY), "the measured profile to be accepted")
        fabric.wait_until_wired(_KEY)

        # The step that is under way may have begun on other circuits.
        first = len(run.steps()) + 1
        steps = run.wait_for(first + _STEPS_AFTER)
        after = fabric.status(_KEY)
    fabric.delete(_KEY)
    return Loop(
        profile_error=profile_error,
        predicted_before=before["granted"]["iterationSeconds"],
        predicted_after=after["granted"]["iterationSeconds"],
        seconds=median(step.seconds for step in steps[first:]),
        slowest_seconds=max(step.seconds for step in steps[edited_in:]),
        cuts=fabric.network.cuts[earlier_cuts:],
    )


def _wrong_by(error: float, port_bytes_per_second: float) -> Calibration:
    return replace(
        NOMINAL,
        port_bytes_per_second=port_bytes_per_second,
        forward_seconds=NOMINAL.forward_seconds * (1 + error),
        backward_seconds=NOMINAL.backward_seconds * (1 + error),
        weight_backward_seconds=NOMINAL.weight_backward_seconds * (1 + error),
        optimizer_seconds=NOMINAL.optimizer_seconds * (1 + error),
    )


def _profile(fabric: EmulatedFabric, traces: Path) -> str:
    """What `deltactl profile` prints for the job as kubectl gives it."""
    job_file = traces.with_suffix(".yaml")
    job_file.write_text(fabric.plane.kubectl("get", "trainingjobs,ocsfabrics", "-o", "yaml").stdout)
    argv = [*DELTACTL, "profile", str(job_file), str(traces), "--job", _KEY]
    done = subprocess.run(argv, env=fabric.plane.env, capture_output=True, text=True)
    if done.returncode:
        raise TrainingFailed(f"deltactl profile failed: {done.stderr}")
    return done.stdout
