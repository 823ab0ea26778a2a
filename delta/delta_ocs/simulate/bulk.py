"""Simulating the bulk of long pipelines apart, once for each form of cluster and each set of capacities that it meets.

A cluster runs by itself until the last transfer of its bulk has ended. No sync has started by then, so that is what
it does in the whole iteration, which takes it up from that moment.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from delta_ocs.compiled import Floats, Ints
from delta_ocs.simulate.network import NONE, Network, Timeline, nearness
from delta_ocs.simulate.windows import tails
from delta_ocs.workload.bulk import Bulks, Cluster
from delta_ocs.workload.dag import Dag

_MAX_REMEMBERED = 250_000
"""Tasks, in all the handovers that are kept for one cluster."""


class Sharing(NamedTuple):
    """How an iteration's transfers run."""

    capacity: Floats = NONE
    exit_tails: Floats = NONE
    """The work after each exit, if a transfer yields to those with more behind them. Otherwise they share fairly."""
    rate: float | None = None
    """That of every flow, if they share nothing."""


class Handover(NamedTuple):
    """The state of each task that a cluster has left, when its bulk is over."""

    released: Floats
    """When the bulk lets it start or, if it has started, when it did."""
    resumes: Floats
    """The same, but for a transfer that has started: when it ended, or the moment of the handover."""
    seconds: Floats
    """Its work from then on."""
    critical_seconds: Floats
    """For each channel, how long it was slowed in the bulk with little slack."""


def resumed(dag: Dag, bulks: tuple[Bulks, ...], sharing: Sharing, run: Callable[[Dag], Timeline]) -> Timeline:
    """The timeline of an iteration that lacks these bulks. `run` gets its DAG with all that they hand over."""
    seconds = dag.seconds.copy()
    handovers = []
    for each in bulks:
        if each.cluster not in _runners:
            _runners[each.cluster] = _Runner(each.cluster)
        handover = _runners[each.cluster].handovers(each, sharing)
        seconds[each.stand_ins] = handover.resumes
        seconds[each.tasks] = handover.seconds
        handovers.append(handover)
    timeline = run(dag._replace(seconds=seconds))

    for each, handover in zip(bulks, handovers):
        is_resumed = handover.resumes > handover.released
        timeline.start[each.tasks[is_resumed]] = handover.released[is_resumed]
        timeline.end[each.stand_ins] = handover.released
    return replace(timeline, critical_in_bulks=tuple(handover.critical_seconds for handover in handovers))


class _Runner:
    """Runs one form of cluster, and remembers how it went."""

    def __init__(self, cluster: Cluster) -> None:
        self._dag = dag = cluster.dag
        self._channel = cluster.channel
        self._left = cluster.left
        self._exits = cluster.exits
        self._network = Network(cluster.uses, cluster.load)
        used = cluster.uses >= 0
        self._demand = np.bincount(cluster.uses[used], cluster.load[used])

        place = np.full(len(dag.seconds), -1)
        place[self._left] = np.arange(len(self._left))
        self._transfers = np.flatnonzero((self._channel >= 0) & (place < 0))
        predecessor = dag.predecessor
        self._leaving = np.flatnonzero((place[predecessor] < 0) & (place[dag.successor] >= 0))
        self._leaving_from = predecessor[self._leaving]
        self._leaving_to = place[dag.successor[self._leaving]]
        self._known: dict[object, Handover] = {}

    def handovers(self, bulks: Bulks, sharing: Sharing) -> Handover:
        """Those of all these clusters, a row for each."""
        # A resource that can carry all its channels at once might as well be any larger.
        capacities = np.zeros((len(bulks.tasks), 0))
        if sharing.rate is None:
            capacities = np.minimum(sharing.capacity[bulks.resources], self._demand)
        if len(self._known) * len(self._left) > _MAX_REMEMBERED:
            self._known.clear()
        exit_tails = sharing.exit_tails.tobytes()
        rows = []
        for capacity in capacities:
            key = (capacity.tobytes(), exit_tails, sharing.rate)
            if (handover := self._known.get(key)) is None:
                handover = self._known[key] = self._handover(sharing._replace(capacity=capacity))
            rows.append(handover)
        return Handover(*map(np.array, zip(*rows)))

    def _handover(self, sharing: Sharing) -> Handover:
        left = self._left
        timeline = self._run(sharing, record=False)
        moment = timeline.end[self._transfers].max(initial=0.0)
        start = timeline.start[left]
        end = timeline.end[left]
        has_started = (self._channel[left] >= 0) & (start < moment)

        released = np.where(has_started, start, 0.0)
        reached = timeline.end[self._leaving_from] + self._dag.delay_seconds[self._leaving]
        np.maximum.at(released, self._leaving_to, reached)
        seconds = np.where(has_started, 0.0, self._dag.seconds[left])
        running = has_started & (end > moment)
        if sharing.rate is not None:
            seconds[running] = (end[running] - moment) * sharing.rate
        elif running.any():
            seconds[running] = self._work_after(moment, sharing)[left[running]]
        resumes = np.where(has_started, np.minimum(end, moment), released)
        return Handover(released, resumes, seconds, self._critical_seconds(timeline))

    def _work_after(self, moment: float, sharing: Sharing) -> Floats:
        """What each transfer sends from then on, in seconds at the speed of its NICs."""
        task, start, end, rate = self._run(sharing, record=True).stretches.T
        sent = (end - np.maximum(start, moment)).clip(min=0.0) * rate
        return np.bincount(task.astype(np.int64), sent, len(self._channel)).astype(np.float64)

    def _run(self, sharing: Sharing, *, record: bool) -> Timeline:
        if sharing.rate is not None:
            return self._network.at_rate(self._dag, self._channel, sharing.rate)
        urgency = NONE
        if len(sharing.exit_tails):
            alone = self._dag.seconds / np.append(self._network.rate_alone(sharing.capacity), 1.0)[self._channel]
            alone[self._exits] = sharing.exit_tails
            urgency = tails(self._dag, alone)
        return self._network.shared(self._dag, self._channel, sharing.capacity, urgency, record=record)

    def _critical_seconds(self, timeline: Timeline) -> Floats:
        """Slack is that within the cluster."""
        channels = len(self._network.pool)
        took = timeline.end - timeline.start
        slowed: Ints = self._transfers[took[self._transfers] > self._dag.seconds[self._transfers] * (1 + 1e-6)]
        if not len(slowed):
            return np.zeros(channels)
        last = timeline.end[self._exits].max()
        slack = last - timeline.end[slowed] - tails(self._dag, took)[slowed]
        delay = (took[slowed] - self._dag.seconds[slowed])[slack < 1e-9 * last].sum()
        weight = took[slowed] * nearness(slack, delay, last)
        return np.bincount(self._channel[slowed], weight, channels).astype(np.float64)


_runners: WeakKeyDictionary[Cluster, _Runner] = WeakKeyDictionary()
