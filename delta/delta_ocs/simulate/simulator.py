"""The simulator's interface: times and rates of an iteration on a topology."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from delta_ocs.compiled import Floats, Ints
from delta_ocs.simulate import kernel
from delta_ocs.simulate.schedule import Schedule
from delta_ocs.simulate.windows import tails
from delta_ocs.workload.dag import Dag
from delta_ocs.workload.iteration import Iteration

Stretches = Floats
"""Rows of (task, start, end, rate)."""

_NONE = np.zeros(0)


@dataclass(frozen=True)
class Timeline:
    """When each task of an Iteration ran and, if they were recorded, at what rates."""

    start: Floats
    end: Floats
    stretches: Stretches

    @property
    def iteration_seconds(self) -> float:
        return float(self.end[-1])


class Simulator:
    """Runs one Iteration on any topology that it holds for. A topology is the circuits of each of the job's links.

    Runs release the GIL, and may be made from several threads at once.
    """

    def __init__(self, iteration: Iteration) -> None:
        self.iteration = iteration
        roots = kernel.find_pools(iteration.uses, len(iteration.resource_link))
        _, pool, sizes = np.unique(roots, return_inverse=True, return_counts=True)
        self.pool: Ints = pool
        """For each channel. Channels of different pools never contend."""
        self._contends = sizes[pool] > 1
        self._network = kernel.Network(
            iteration.channel, iteration.uses, iteration.load, pool, np.concatenate([[0], np.cumsum(sizes)])
        )

    def fair(self, circuits: Ints | Floats, *, record: bool = False) -> Timeline:
        """The iteration under max-min fair sharing."""
        return self._shared(self.iteration.capacity(circuits), _NONE, record)

    def least_slack(self, circuits: Ints, *, record: bool = False) -> Timeline:
        """The iteration if a transfer yields to those that have more work behind them."""
        capacity = self.iteration.capacity(circuits)
        dag = self.iteration.dag
        alone = dag.seconds / np.append(self.rate_alone(capacity), 1.0)[self.iteration.channel]
        return self._shared(capacity, tails(dag, alone), record)

    def fair_schedule(self, circuits: Ints) -> Schedule:
        """The rates that fair sharing gives."""
        return self.schedule(self.fair(circuits, record=True).stretches)

    def schedule(self, stretches: Stretches) -> Schedule:
        """A timeline's stretches, by channel and micro-batch."""
        return Schedule.of_tasks(self.iteration, stretches[:, 0].astype(np.int64), *stretches[:, 1:].T)

    def ideal(self) -> Timeline:
        """The iteration on a non-blocking network, limited by the NICs alone."""
        return self.fair(np.full(len(self.iteration.job.links), np.inf))

    def at_rate(self, rate: float) -> Timeline:
        """The iteration if every flow between blocks ran at this multiple of a NIC's speed."""
        given_rate = np.full(len(self._contends), rate)
        start, end, _ = kernel.run(self.iteration.dag, self._network, _NONE, given_rate, _NONE, False)
        return Timeline(start, end, _NONE)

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
        ending.iteration = replace(whole, dag=dag, channel=whole.channel[first:], sync_start=whole.sync_start - first)
        ending._network = self._network._replace(channel=ending.iteration.channel)
        return ending

    def rate_alone(self, capacity: Floats) -> Floats:
        """Each channel's rate if no other class of channels is sending."""
        uses = self.iteration.uses
        rate: Floats = np.where(uses >= 0, capacity[uses] / self.iteration.load, 1.0).min(axis=1, initial=1.0)
        return rate

    def _shared(self, capacity: Floats, urgency: Floats, record: bool) -> Timeline:
        channel = self.iteration.channel
        given_rate = np.where(self._contends, 0.0, self.rate_alone(capacity))
        start, end, shared = kernel.run(self.iteration.dag, self._network, capacity, given_rate, urgency, record)
        if not record:
            return Timeline(start, end, _NONE)
        alone = np.flatnonzero(np.append(given_rate, 0.0)[channel])
        own = np.stack([alone, start[alone], end[alone], given_rate[channel[alone]]], axis=1)
        return Timeline(start, end, np.concatenate([own, np.array(shared).reshape(-1, 4)]))
