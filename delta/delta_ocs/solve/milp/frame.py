"""What the variable-interval and fixed-step models share: the topology, the DAG and the objective."""

import math
import time

import numpy as np

from delta_ocs.compiled import Floats
from delta_ocs.simulate.windows import heads, tails
from delta_ocs.solve.linear import Program
from delta_ocs.solve.space import Counts, Space

MAX_COEFFICIENTS = 1_000_000
"""In a model's rows. Past it, solvers take gigabytes and overrun their time limits."""
_HORIZON = 100.0
"""In the model's unit of time. Solvers' tolerances are absolute, so every job is brought to one scale."""


class TooLarge(Exception):
    """The model cannot be built. The message completes "The model ..."."""


class Frame:
    """A program with the circuits of each class of links, and a start for each task of the space's iteration.

    Times are in `unit_seconds`. A volume is the time that a flow takes at the full speed of its NIC.
    """

    def __init__(self, space: Space, horizon_seconds: float, deadline: float = math.inf) -> None:
        self.space, self.iteration, self.deadline = space, space.simulator.iteration, deadline
        dag = self.iteration.dag
        self.program = Program()
        self.check_size(3 * len(dag.successor))
        self.unit_seconds = horizon_seconds / _HORIZON or 1.0
        self.length: list[float] = (dag.seconds / self.unit_seconds).tolist()
        self.earliest = heads(dag, dag.seconds) / self.unit_seconds
        self.latest = _HORIZON - tails(dag, dag.seconds) / self.unit_seconds
        """Each task's latest end."""
        self.start = [self.time_in_window(task) for task in range(len(self.length))]
        self.end: dict[int, tuple[int, float]] = {}
        """For each transfer that takes time: a variable that is its end and 0, or its pace and its volume."""
        self.makespan = self.start[-1]
        self.program.cost[self.makespan] = 1.0  # Group 7. The sink waits for every task.
        self.circuits = self._topology()

    def check_size(self, more: int = 0) -> None:
        if len(self.program.columns) + more > MAX_COEFFICIENTS:
            raise TooLarge(f"would have more than the limit of {MAX_COEFFICIENTS:,} coefficients")
        if time.monotonic() > self.deadline:
            raise TooLarge("could not be built within the time limit")

    def time_in_window(self, task: int) -> int:
        return self.program.variable(float(self.earliest[task]), float(self.latest[task]))

    def link_class(self, lane: int) -> int:
        return int(self.space.link_class[self.iteration.resource_link[lane]])

    def users(self, tasks: list[int]) -> dict[int, list[tuple[int, float]]]:
        """For each lane and shared NIC that these transfers use, the (transfer, load) on it."""
        users: dict[int, list[tuple[int, float]]] = {}
        for task in tasks:
            channel = self.iteration.channel[task]
            for resource, load in zip(self.iteration.uses[channel].tolist(), self.iteration.load[channel].tolist()):
                if resource >= 0:
                    users.setdefault(resource, []).append((task, load))
        return users

    def counts(self, values: Floats) -> Counts:
        return tuple(round(values[variable]) for variable in self.circuits)

    def fewest_ports(self, slowest: float) -> Program:
        """The second objective."""
        ports = {variable: 2.0 * size for variable, size in zip(self.circuits, self.space.sizes)}
        return self.program.aiming(ports, at_most={self.makespan: slowest})

    def _topology(self) -> list[int]:
        """Group 1. One count serves both directions of a link, and never needs to pass the flows that use it."""
        lanes, useful = self.iteration.uses[:, 0], [1] * len(self.space.sizes)
        flows = np.bincount(lanes, self.iteration.load[:, 0])
        for lane in np.unique(lanes).tolist():
            useful[self.link_class(lane)] = max(useful[self.link_class(lane)], math.ceil(flows[lane]))
        circuits = [self.program.variable(1, min(most), integer=True) for most in zip(useful, self.space.largest())]
        for terms, most in self.space.limits:
            self.program.row([(circuits[link_class], links) for link_class, links in terms], upper=most)
        return circuits

    def add_precedence(self) -> None:
        """Group 5. It comes last, once every transfer has its `end`."""
        dag = self.iteration.dag
        delays = (dag.delay_seconds / self.unit_seconds).tolist()
        for before, after, delay in zip(dag.predecessor.tolist(), dag.successor.tolist(), delays):
            if before not in self.end:
                terms, delay = [(self.start[before], -1.0)], delay + self.length[before]
            else:
                variable, volume = self.end[before]
                terms = [(self.start[before], -1.0), (variable, -volume)] if volume else [(variable, -1.0)]
            self.program.row([(self.start[after], 1.0), *terms], lower=delay)
        self.check_size()

    def add_fairness(self, flows: list[tuple[int, int]], most: float) -> None:
        """Group 6, for the (amount, active) of the transfers on one lane at one time. An idle one sends nothing."""
        if len(flows) > 1:
            share = self.program.variable(0, most)
            for amount, active in flows:
                self.program.row([(amount, 1), (share, -1)], upper=0)
                self.program.row([(share, 1), (amount, -1), (active, most)], upper=most)
