"""Parting long pipelines into their bulk, which no sync can meet, and the few tasks that are left.

The bulk is every task that all of a pipeline's exits wait for. It is over before any sync starts, so it contends with
other pipelines at most. It can then be simulated apart, and once for all replicas in which it is the same.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from delta_ocs.compiled import Flags, Floats, Ints, compiled
from delta_ocs.groups import connected
from delta_ocs.workload.channels import Stream
from delta_ocs.workload.dag import Dag, Piece, join_dags, make_dag
from delta_ocs.workload.pipeline import Pipeline

_BITS = 63


@dataclass(frozen=True, eq=False)
class Parted:
    """A pipeline, and what is left of it without its bulk."""

    whole: Pipeline
    left: Ints
    """The tasks that are not in the bulk."""
    rest: Pipeline
    """An empty task for each of those, which stands for the bulk before it, and then those tasks themselves."""


def parted(pipeline: Pipeline) -> Parted:
    """The pipeline must have no entries."""
    dag = pipeline.dag
    left = np.flatnonzero(~_before_all(dag, pipeline.exits))
    size = len(left)
    number = np.full(len(dag.seconds), -1)
    number[left] = size + np.arange(size)
    before = number[dag.predecessor]
    inner = before >= 0
    rest = make_dag(
        np.append(np.zeros(size), dag.seconds[left]),
        np.append(np.arange(size), before[inner]),
        np.append(number[left], number[dag.successor[inner]]),
        np.append(np.zeros(size), dag.delay_seconds[inner]),
    )
    transfer = {stream: number[tasks][number[tasks] >= 0] for stream, tasks in pipeline.transfer.items()}
    return Parted(pipeline, left, Pipeline(rest, transfer, pipeline.entries, number[pipeline.exits]))


@dataclass(frozen=True, eq=False)
class Cluster:
    """Pipelines that can contend with each other and with no other pipeline, on a network of their own.

    Its channels and resources are numbered from 0, so that it stands for any cluster of the same form.
    """

    pipelines: tuple[Parted, ...]
    streams: tuple[tuple[int, Stream], ...]
    """For each channel, its pipeline's place in the cluster and what it carries."""
    uses: Ints
    load: Floats

    @property
    def tasks(self) -> int:
        return int(self._offsets[-1])

    @cached_property
    def _offsets(self) -> Ints:
        return np.cumsum([0, *(len(each.whole.dag.seconds) for each in self.pipelines)])

    @cached_property
    def dag(self) -> Dag:
        if len(self.pipelines) == 1:
            return self.pipelines[0].whole.dag
        nowhere = np.zeros(0, np.int64)
        return join_dags([Piece(each.whole.dag, nowhere, nowhere) for each in self.pipelines])

    @cached_property
    def channel(self) -> Ints:
        """That of each task, or -1."""
        channel = np.full(self.tasks, -1)
        for number, (place, stream) in enumerate(self.streams):
            channel[self._offsets[place] + self.pipelines[place].whole.transfer[stream]] = number
        return channel

    @cached_property
    def left(self) -> Ints:
        """The tasks that are not in the bulk."""
        return np.concatenate([offset + each.left for offset, each in zip(self._offsets, self.pipelines)])

    @cached_property
    def exits(self) -> Ints:
        """A row for each pipeline."""
        return np.array([offset + each.whole.exits for offset, each in zip(self._offsets, self.pipelines)])


class Bulks(NamedTuple):
    """Where the clusters of one form lie in an Iteration that lacks their bulk. Each has a row in every array."""

    cluster: Cluster
    channels: Ints
    resources: Ints
    tasks: Ints
    """Those that the cluster has left."""
    stand_ins: Ints
    """For each of those, the task before it that stands for the bulk."""


class Sender(NamedTuple):
    """A channel of an Iteration's pipelines."""

    channel: int
    pipeline: int
    stream: Stream


class Group(NamedTuple):
    """Pipelines of an Iteration that can contend, and their channels."""

    pipelines: list[int]
    senders: list[Sender]


class Clustering:
    """Finds the clusters of a job's iterations. Those of one form are one object, and so share their simulations."""

    def __init__(self) -> None:
        self._known: WeakValueDictionary[object, Cluster] = WeakValueDictionary()

    def bulks(
        self, pipelines: Sequence[Parted], offsets: Ints, groups: Sequence[Group], uses: Ints, load: Floats
    ) -> tuple[Bulks, ...]:
        """`offsets` is where the rest of each pipeline starts."""
        rows: defaultdict[Cluster, list[tuple[Ints, ...]]] = defaultdict(list)
        for members, own in groups:
            channels = np.array([sender.channel for sender in own], np.int64)
            resources = [resource for resource in dict.fromkeys(uses[channels].ravel().tolist()) if resource >= 0]
            number = {resource: index for index, resource in enumerate(resources)}
            renumbered = [number.get(resource, -1) for resource in uses[channels].ravel().tolist()]
            own_uses = np.array(renumbered, np.int64).reshape(-1, 3)
            own_load = np.where(own_uses >= 0, load[channels], 1.0)
            place = {pipeline: index for index, pipeline in enumerate(members)}
            streams = tuple((place[sender.pipeline], sender.stream) for sender in own)
            parts = tuple(pipelines[pipeline] for pipeline in members)
            form = (parts, streams, own_uses.tobytes(), own_load.tobytes())
            cluster = self._known.setdefault(form, Cluster(parts, streams, own_uses, own_load))

            sizes = [len(each.left) for each in parts]
            stand_ins = np.concatenate([offsets[each] + np.arange(size) for each, size in zip(members, sizes)])
            tasks = stand_ins + np.repeat(sizes, sizes)
            rows[cluster].append((channels, np.array(resources, np.int64), tasks, stand_ins))
        return tuple(Bulks(cluster, *map(np.array, zip(*own))) for cluster, own in rows.items())


def contending(pipelines: int, senders: Sequence[Sender], uses: Ints) -> list[Group]:
    """The pipelines in groups that share no resource. Senders keep their order."""
    users: defaultdict[int, list[int]] = defaultdict(list)
    for sender in senders:
        for resource in uses[sender.channel].tolist():
            users[resource].append(sender.pipeline)
    users.pop(-1, None)
    groups = []
    senders_of: dict[int, list[Sender]] = {}
    for members in connected(range(pipelines), users.values()):
        own: list[Sender] = []
        groups.append(Group(sorted(members), own))
        senders_of.update(dict.fromkeys(members, own))
    for sender in senders:
        senders_of[sender.pipeline].append(sender)
    return groups


@compiled
def _before_all(dag: Dag, sinks: Ints) -> Flags:
    """Whether all these tasks wait for each task. Each is one bit of a mask that is handed back along the edges."""
    before = np.ones(len(dag.seconds), np.bool_)
    for first in range(0, len(sinks), _BITS):
        reached = np.zeros(len(before), np.int64)
        every = 0
        for bit in range(min(_BITS, len(sinks) - first)):
            reached[sinks[first + bit]] = 1 << bit
            before[sinks[first + bit]] = False
            every |= 1 << bit
        for task in range(len(before) - 1, -1, -1):
            for edge in range(dag.first_edge[task], dag.first_edge[task + 1]):
                reached[task] |= reached[dag.successor[edge]]
            if reached[task] != every:
                before[task] = False
    return before
