"""A job trains on while a neighbour arrives, borrows, is recalled and leaves, and while the controller is dead."""

import time
from dataclasses import dataclass, field
from typing import NamedTuple

from testbed.cluster.waiting import until
from testbed.emulator.fabric import EmulatedFabric
from testbed.emulator.jobs import Calibration, EmulatedJob
from testbed.emulator.network import Lane
from testbed.emulator.training import UNTIL_STOPPED, Step, Training, training

RESIDENT = "resident/job"
NEIGHBOUR = "default/neighbour"
RING = EmulatedJob("ring", (("b0",), ("b1",), ("b2",)), gradient_bytes=(4e9,), micro_batches=2)
"""What each of them trains."""

_NEWCOMER = "resident/newcomer"


class Period(NamedTuple):
    """A time in which nothing changes. The dictionaries have an entry for each job that trains."""

    title: str
    began: float
    steps: dict[str, list[Step]]
    circuits: dict[str, int]
    """On each link of the job's ring."""
    predicted_seconds: dict[str, float]


@dataclass
class Story:
    periods: list[Period] = field(default_factory=list)
    steps: dict[str, list[Step]] = field(default_factory=dict)
    """All of each job's, with those between the periods."""
    cuts: list[Lane] = field(default_factory=list)
    """Lanes that lost a circuit under their traffic."""


def live_through(fabric: EmulatedFabric, calibration: Calibration, steps_per_period: int) -> Story:
    """Three jobs can each have a third of three blocks. Only the neighbour's namespace may borrow."""
    story = Story()
    earlier_cuts = len(fabric.network.cuts)
    spec = RING.spec(calibration)

    def observe(title: str, runs: dict[str, Training]) -> None:
        for key in runs:
            fabric.wait_until_wired(key)
        # The step that is under way may have begun on other circuits.
        firsts = {key: len(run.wait_for(1)) + 1 for key, run in runs.items()}
        began = time.monotonic()
        steps = {key: run.wait_for(firsts[key] + steps_per_period)[firsts[key] :] for key, run in runs.items()}
        circuits = {key: fabric.network.circuits[Lane(key, "b0", "b1")] for key in runs}
        predicted = {key: fabric.status(key)["granted"]["iterationSeconds"] for key in runs}
        story.periods.append(Period(title, began, steps, circuits, predicted))

    def borrows() -> bool:
        status = fabric.status(NEIGHBOUR)
        return bool(status["granted"]["ports"] > status["guaranteed"]["ports"])

    fabric.plane.kubectl("create", "namespace", "resident")
    terms = {"lending": {"drainPeriod": "8s"}, "tenants": [{"namespace": "resident", "weight": 0}]}
    fabric.describe(block_gpus=48, **terms)
    fabric.admit(RESIDENT, spec)
    with training(fabric, RESIDENT, RING, calibration.scale, UNTIL_STOPPED) as resident:
        observe("alone", {RESIDENT: resident})
        fabric.admit(NEIGHBOUR, spec)
        until(borrows, "a loan")
        with training(fabric, NEIGHBOUR, RING, calibration.scale, UNTIL_STOPPED) as neighbour:
            both = {RESIDENT: resident, NEIGHBOUR: neighbour}
            observe("a neighbour borrows", both)

            # The newcomer takes the rest of the blocks, and so all the ports on loan.
            fabric.admit(_NEWCOMER, spec | {"gpus": 4 * spec["gpus"]})
            observe("the loan is recalled", both)

            fabric.controller.process.kill()
            observe("the controller is dead", both)
            fabric.start_controller()
            story.steps[NEIGHBOUR] = neighbour.steps()
        fabric.delete(NEIGHBOUR)
        observe("the neighbour has left", {RESIDENT: resident})
        story.steps[RESIDENT] = resident.steps()
    fabric.delete(_NEWCOMER)
    fabric.delete(RESIDENT)
    story.cuts = fabric.network.cuts[earlier_cuts:]
    return story
