"""Running a DAG whose transfers share lanes and NICs."""

from dataclasses import dataclass

import numpy as np

from delta_ocs.compiled import Floats, Ints
from delta_ocs.simulate import kernel
from delta_ocs.simulate.windows import heads
from delta_ocs.workload.dag import Dag

Stretches = Floats
"""Rows of (task, start, end, rate)."""

NONE = np.zeros(0)
_NEAR = 0.1
"""A transfer is nearly critical if its slack is about this share of the delay that the network adds."""


@dataclass(frozen=True)
class Timeline:
    """When each task of a DAG ran and, if they were recorded, at what rates."""

    start: Floats
    end: Floats
    stretches: Stretches
    critical_in_bulks: tuple[Floats, ...] = ()
    """For the channels of each of an Iteration's bulks, how long they were slowed there with little slack."""

    @property
    def iteration_seconds(self) -> float:
        return float(self.end[-1])


class Network:
    """Channels and the resources that they use, in the terms of an Iteration."""

    def __init__(self, uses: Ints, load: Floats) -> None:
        self._uses = uses
        self._load = load
        roots = kernel.find_pools(uses, int(uses.max(initial=-1)) + 1)
        _, pool, sizes = np.unique(roots, return_inverse=True, return_counts=True)
        self.pool: Ints = pool
        """For each channel. Channels of different pools never contend."""
        self._contends = sizes[pool] > 1
        self._pool_first = np.concatenate([[0], np.cumsum(sizes)])

    def rate_alone(self, capacity: Floats) -> Floats:
        """Each channel's rate if no other class of channels is sending."""
        rate: Floats = np.where(self._uses >= 0, capacity[self._uses] / self._load, 1.0).min(axis=1, initial=1.0)
        return rate

    def shared(self, dag: Dag, channel: Ints, capacity: Floats, urgency: Floats, *, record: bool) -> Timeline:
        """Transfers share fairly or, if each task has an urgency, in the order of that."""
        given_rate = np.where(self._contends, 0.0, self.rate_alone(capacity))
        network = kernel.Network(channel, self._uses, self._load, self.pool, self._pool_first)
        start, end, shared = kernel.run(dag, network, capacity, given_rate, urgency, record)
        if not record:
            return Timeline(start, end, NONE)
        alone = np.flatnonzero(np.append(given_rate, 0.0)[channel])
        own = np.stack([alone, start[alone], end[alone], given_rate[channel[alone]]], axis=1)
        return Timeline(start, end, np.concatenate([own, np.array(shared).reshape(-1, 4)]))

    def at_rate(self, dag: Dag, channel: Ints, rate: float) -> Timeline:
        """Every flow runs at this multiple of a NIC's speed."""
        seconds = np.where(channel >= 0, dag.seconds / rate, dag.seconds)
        start = heads(dag, seconds)
        return Timeline(start, start + seconds, NONE)


def nearness(slack: Floats, delay_seconds: float, end_seconds: float) -> Floats:
    """How nearly critical tasks with this slack are: 1 with none, and less with more.

    `delay_seconds` is what the network adds to a run that ends at `end_seconds`.
    """
    weights: Floats = np.exp(-slack / max(_NEAR * delay_seconds, 1e-9 * end_seconds))
    return weights
