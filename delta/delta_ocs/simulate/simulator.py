"""The simulator's interface: times and rates of an iteration on a topology."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from delta_ocs.compiled import Flags, Floats, Ints
from delta_ocs.simulate.bulk import Sharing, resumed
from delta_ocs.simulate.network import NONE, Network
from delta_ocs.simulate.network import Stretches as Stretches
from delta_ocs.simulate.network import Timeline as Timeline
from delta_ocs.simulate.schedule import Schedule
from delta_ocs.simulate.windows import tails
from delta_ocs.workload.dag import Dag
from delta_ocs.workload.iteration import Iteration


class Simulator:
    """Runs one Iteration on any topology that it holds for. A topology is the circuits of each of the job's links.

    Runs release the GIL, and may be made from several threads at once.
    """

    def __init__(self, iteration: Iteration) -> None:
        self.iteration = iteration
        self._network = Network(iteration.uses, iteration.load)
        self.pool = self._network.pool
        """For each channel. Channels of different pools never contend."""

    @property
    def whole(self) -> "Simulator":
        """One whose DAG has every transfer, as a schedule needs. Raises PlanningError if that is too large."""
        return self._with_bulk if self.iteration.bulks else self

    @cached_property
    def _with_bulk(self) -> "Simulator":
        return Simulator(self.iteration.workload.whole(self.iteration.classes))

    def fair(self, circuits: Ints | Floats, *, record: bool = False) -> Timeline:
        """The iteration under max-min fair sharing."""
        return self._shared(self.iteration.capacity(circuits), NONE, record)

    def least_slack(self, circuits: Ints, *, record: bool = False) -> Timeline:
        """The iteration if a transfer yields to those that have more work behind them."""
        capacity = self.iteration.capacity(circuits)
        dag = self.iteration.dag
        alone = dag.seconds / np.append(self.rate_alone(capacity), 1.0)[self.iteration.channel]
        return self._shared(capacity, tails(dag, alone), record)

    def fair_schedule(self, circuits: Ints) -> Schedule:
        """The rates that fair sharing gives."""
        return self.whole.schedule(self.whole.fair(circuits, record=True).stretches)

    def schedule(self, stretches: Stretches) -> Schedule:
        """The stretches of a whole simulator's timeline, by channel and micro-batch."""
        return Schedule.of_tasks(self.iteration, stretches[:, 0].astype(np.int64), *stretches[:, 1:].T)

    def ideal(self) -> Timeline:
        """The iteration on a non-blocking network, limited by the NICs alone."""
        return self.fair(np.full(len(self.iteration.job.links), np.inf))

    def at_rate(self, rate: float) -> Timeline:
        """The iteration if every flow between blocks ran at this multiple of a NIC's speed."""
        return self._run(Sharing(rate=rate), lambda dag: self._network.at_rate(dag, self.iteration.channel, rate))

    def after(self, released: Floats) -> Self:
        """What follows the pipelines, if their stages end at these times. It holds until the next call."""
        self._ending.iteration.dag.seconds[: len(released)] = released
        return self._ending

    @cached_property
    def _ending(self) -> Self:
        whole = self.iteration
        first = self.iteration.sync_start[0]
        dag = whole.dag
        edge = whole.dag.first_edge[first]
        dag = Dag(
            dag.seconds[first:].copy(),
            dag.first_edge[first:] - edge,
            dag.successor[edge:] - first,
            dag.delay_seconds[edge:],
        )
        ending = copy(self)
        channel = whole.channel[first:]
        ending.iteration = replace(whole, dag=dag, channel=channel, sync_start=whole.sync_start - first, bulks=())
        return ending

    def rate_alone(self, capacity: Floats) -> Floats:
        """Each channel's rate if no other class of channels is sending."""
        return self._network.rate_alone(capacity)

    def critical_in_bulk(self, timeline: Timeline, criticality: Floats | Flags) -> Floats:
        """For each channel, how long it was slowed with little slack in a bulk that ran apart. A bulk is as critical,
        from 0 to 1, as the most critical of the tasks that stand for it."""
        seconds = np.zeros(len(self.pool))
        for each, own in zip(self.iteration.bulks, timeline.critical_in_bulks):
            seconds[each.channels] = own * criticality[each.stand_ins].max(axis=1, keepdims=True)
        return seconds

    def _shared(self, capacity: Floats, urgency: Floats, record: bool) -> Timeline:
        iteration = self.iteration
        sharing = Sharing(capacity, urgency[iteration.sync_start] if len(urgency) else NONE)
        return self._run(
            sharing, lambda dag: self._network.shared(dag, iteration.channel, capacity, urgency, record=record)
        )

    def _run(self, sharing: Sharing, run: Callable[[Dag], Timeline]) -> Timeline:
        iteration = self.iteration
        return resumed(iteration.dag, iteration.bulks, sharing, run) if iteration.bulks else run(iteration.dag)
