"""What the variable-interval and fixed-step models share: the topology, the DAG and the objective."""

import math
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from delta_ocs import clock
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
        self.space = space
        self.iteration = space.simulator.iteration
        self.deadline = deadline
        dag = self.iteration.dag
        self.program = Program()
        self.check_size(3 * len(dag.successor))
        self.unit_seconds = horizon_seconds / _HORIZON or 1.0
        self.length: list[float] = (dag.seconds / self.unit_seconds).tolist()
        self.circuits = self._topology(horizon_seconds)
        shortest = self._seconds_alone([self.program.upper[each] for each in self.circuits])
        self.earliest = heads(dag, shortest) / self.unit_seconds
        self.latest = _HORIZON - tails(dag, shortest) / self.unit_seconds
        """Each task's latest end."""
        self.start = [self.time_in_window(task) for task in range(len(self.length))]
        self.end: dict[int, tuple[int, float]] = {}
        """For each transfer that takes time: a variable that is its end and 0, or its pace and its volume."""
        self.makespan = self.start[-1]
        self.program.cost[self.makespan] = 1.0  # Group 7. The sink waits for every task.

    def check_size(self, more: int = 0) -> None:
        if len(self.program.columns) + more > MAX_COEFFICIENTS:
            raise TooLarge(f"would have more than the limit of {MAX_COEFFICIENTS:,} coefficients")
        if clock.now() > self.deadline:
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

    def _topology(self, horizon_seconds: float) -> list[int]:
        """Group 1. One count serves both directions of a link, and never needs to pass the flows that use it."""
        lanes = self.iteration.uses[:, 0]
        useful = [1] * len(self.space.sizes)
        flows = np.bincount(lanes, self.iteration.load[:, 0])
        for lane in np.unique(lanes).tolist():
            useful[self.link_class(lane)] = max(useful[self.link_class(lane)], math.ceil(flows[lane]))
        upper = list(map(min, useful, self.space.largest()))
        lower = [self._least_count(link_class, upper, horizon_seconds) for link_class in range(len(upper))]
        spare = self.space.spare(lower)
        circuits = [
            self.program.variable(least, min(most, least + max(self.space.room(index, spare), 0)), integer=True)
            for index, (least, most) in enumerate(zip(lower, upper))
        ]
        for terms, most in self.space.limits:
            self.program.row([(circuits[link_class], links) for link_class, links in terms], upper=most)
        return circuits

    def _least_count(self, link_class: int, upper: list[int], horizon_seconds: float) -> int:
        """With fewer circuits the horizon is missed, even if all other links have their most and nothing contends."""

        def in_time(count: int) -> bool:
            self.check_size()
            seconds = self._seconds_alone([*upper[:link_class], count, *upper[link_class + 1 :]])
            return bool(heads(self.iteration.dag, seconds)[-1] <= horizon_seconds)

        return bisect_left(range(upper[link_class]), True, lo=1, key=in_time)

    def rates_alone(self, counts: Sequence[float]) -> Floats:
        """Each channel's rate while no other is active."""
        uses = self.iteration.uses
        capacity = self.iteration.capacity(np.array(counts)[self.space.link_class])
        rates: Floats = np.where(uses >= 0, capacity[uses] / self.iteration.load, 1.0).min(axis=1, initial=1.0)
        return rates

    def _seconds_alone(self, counts: Sequence[float]) -> Floats:
        rates: Floats = np.append(self.rates_alone(counts), 1.0)[self.iteration.channel]
        return self.iteration.dag.seconds / rates

    def add_precedence(self) -> None:
        """Group 5. It comes last, once every transfer has its `end`.

        A task that contends with nothing loses nothing by starting when ready. That bounds its start from above, and
        then many edges can never bind.
        """
        dag = self.iteration.dag
        lower = self.program.lower
        upper = self.program.upper
        first_edge = dag.first_edge.tolist()
        successor = dag.successor.tolist()
        delays = (dag.delay_seconds / self.unit_seconds).tolist()
        ready_by = self.earliest.tolist()
        for task, start in enumerate(self.start):
            variable, volume = self.end.get(task, (None, 0.0))
            if variable is None or volume:
                upper[start] = min(upper[start], ready_by[task])
            if variable is None:
                end = [(start, 1.0)]
                length = self.length[task]
            else:
                end = [(start, 1.0), (variable, volume)] if volume else [(variable, 1.0)]
                length = 0.0
            ends_by = length + sum(upper[each] * factor for each, factor in end)
            for edge in range(first_edge[task], first_edge[task + 1]):
                after = successor[edge]
                delay = delays[edge]
                ready_by[after] = max(ready_by[after], ends_by + delay)
                if ends_by + delay > lower[self.start[after]]:
                    self.program.row([*end, (self.start[after], -1.0)], upper=-length - delay)
        self.check_size()

    def add_fairness(self, flows: list[tuple[int, int]], most: float) -> None:
        """Group 6, for the (amount, active) of the transfers on one lane at one time. An idle one sends nothing."""
        if len(flows) > 1:
            share = self.program.variable(0, most)
            for amount, active in flows:
                self.program.row([(amount, 1), (share, -1)], upper=0)
                self.program.row([(share, 1), (amount, -1), (active, most)], upper=most)
