"""Runs the trainer in a job's blocks, and reads its steps."""

import itertools
import json
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from testbed.cluster.waiting import until
from testbed.emulator.fabric import EmulatedFabric
from testbed.emulator.jobs import EmulatedJob

UNTIL_STOPPED = 10**6
"""More steps than any run has time for."""

_ROOT = Path(__file__).parents[2]
_LOSS_TOLERANCE = 1e-3
_WAIT_SECONDS = 300
_numbers = itertools.count()


class Step(NamedTuple):
    """One iteration, as rank 0 saw it."""

    began: float
    """On the machine's monotonic clock."""
    seconds: float
    optimizer_seconds: float
    loss: float
    expected_loss: float
    """That of the same model, trained in one process."""


class TrainingFailed(Exception):
    """A process ended early, or the loss is wrong."""


class Training:
    """A process for each rank, each on a node of its own."""

    def __init__(
        self, fabric: EmulatedFabric, key: str, job: EmulatedJob, scale: float, steps: int, traced_steps: int
    ) -> None:
        self._plane = fabric.plane
        self._name = f"training-{next(_numbers)}"
        settings = self._plane.folder / f"{self._name}.json"
        store = str(settings.with_suffix(".store"))
        self.traces = settings.with_suffix(".traces")
        """The folder with each rank's profiler trace, once its traced steps have ended."""
        run = {"store": store, "steps": steps, "traces": str(self.traces), "traced_steps": traced_steps}
        settings.write_text(json.dumps(job.settings(scale) | run))
        holders = [str(fabric.network.attach(key, block, job.gpus_per_process).pid) for block in job.blocks]
        argv = [sys.executable, "-m", "testbed.emulator.launcher", str(settings), *holders]
        self.launcher = self._plane.spawn(self._name, argv, self._plane.env | {"PYTHONPATH": str(_ROOT)})

    def steps(self) -> list[Step]:
        """Those that have ended. Raises TrainingFailed if a rank has crashed, or a loss is not the expected one."""
        steps = [Step(**fields) for fields in self._reports("step")]
        for number, step in enumerate(steps):
            if not math.isclose(step.loss, step.expected_loss, rel_tol=_LOSS_TOLERANCE, abs_tol=1e-6):
                raise TrainingFailed(f"step {number} has a loss of {step.loss}, and not {step.expected_loss}")
        return steps

    def wait_for(self, count: int) -> list[Step]:
        """The steps, once there are so many."""
        until(lambda: len(self.steps()) >= count, f"{count} training steps", _WAIT_SECONDS)
        return self.steps()

    def sleeps(self, rank: int) -> list[tuple[int, str, float]]:
        """A rank's compute in its latest step, in order: the chunk, F, I or W as in a table, and the seconds."""
        steps = until(lambda: self._reports(f"sleeps-{rank}"), f"a step of rank {rank}", _WAIT_SECONDS)
        return [(chunk, letter, seconds) for chunk, letter, seconds in steps[-1]]

    def _reports(self, label: str) -> list[Any]:
        if self.launcher.poll():
            raise TrainingFailed(self._plane.log_tail(self._name))
        whole_lines = (self._plane.folder / f"{self._name}.log").read_text().split("\n")[:-1]
        return [json.loads(line.removeprefix(label)) for line in whole_lines if line.startswith(f"{label} ")]


@contextmanager
def training(
    fabric: EmulatedFabric, key: str, job: EmulatedJob, scale: float, steps: int, traced_steps: int = 0
) -> Iterator[Training]:
    """Starts a job that is Ready, once its routes are in place. Its processes and nodes go on exit."""
    if len(set(job.blocks)) > 1:
        fabric.wait_until_wired(key)
    run = Training(fabric, key, job, scale, steps, traced_steps)
    try:
        yield run
    finally:
        run.launcher.terminate()
        run.launcher.wait()
        fabric.network.detach(key)
