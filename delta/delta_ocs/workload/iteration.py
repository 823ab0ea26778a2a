"""One iteration of a whole job: its pipelines and the steps around them, with one of each class."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from delta_ocs.compiled import Floats, Ints
from delta_ocs.workload.bulk import Bulks, Clustering, Parted, Sender, contending, parted
from delta_ocs.workload.channels import Channels, Stream, channels_of
from delta_ocs.workload.dag import Dag, Piece, join_dags, multiplied
from delta_ocs.workload.errors import TooManyTasks
from delta_ocs.workload.job import Job
from delta_ocs.workload.order import Passes
from delta_ocs.workload.pipeline import Pipeline, full_pipeline, in_order, reduced_pipeline, whole_pipeline
from delta_ocs.workload.steps import ending_of, opening_of
from delta_ocs.workload.symmetry import Classes, classify, first_members, resources_of

MAX_TASKS = 2**24
"""In the reduced DAGs of all replicas that differ from each other."""
BULK_APART_TASKS = 200_000
"""Pipelines with more than this between them have their bulk simulated apart."""
_MOST_LEFT = 0.5
"""Unless that leaves more than this share of their tasks."""
_HARDLY_REDUCED = 0.9

_Carriers = Mapping[Stream, list[int]]
"""For each stream of a gang, one channel of each class."""


@dataclass(frozen=True)
class Iteration:
    """A reduced DAG and the network that its transfers share. "Channel" and "resource" here mean a class of them.

    A rate is a flow's share of a NIC's speed, at most 1. A resource's capacity is in the same unit: a lane has as
    much as its link has circuits, and a NIC has 1. The last task is the sink, which ends the iteration.
    """

    workload: "Workload"
    classes: Classes
    dag: Dag
    channel: Ints
    """The channel of each task, or -1 for a task of fixed length. A channel's tasks run in the order of their numbers,
    which is that of their micro-batches."""
    uses: Ints
    """For each channel, its lane and its sending and receiving NICs, as resources. -1 is a NIC that it has alone."""
    load: Floats
    """For each entry of `uses`, the capacity that the channel's class takes there at rate 1."""
    resource_link: Ints
    """For each resource, a link that gives it its capacity, or -1 for a NIC."""
    sync_start: Ints
    """The tasks that follow the exits of every replica's pipeline. The opening and the pipelines come before them."""
    tasks: int
    """Those of the whole DAG."""
    bulks: tuple[Bulks, ...] = ()
    """What `dag` lacks of its pipelines. If there are any, only a Simulator knows how long its tasks take."""

    @property
    def job(self) -> Job:
        return self.workload.job

    @property
    def channels(self) -> Channels:
        return self.workload.channels

    def capacity(self, circuits: Ints | Floats) -> Floats:
        """The resources' capacities under the circuits of each link. Leading axes are kept."""
        nic = np.ones((*circuits.shape[:-1], 1))
        return np.take(np.concatenate([circuits, nic], axis=-1), self.resource_link, axis=-1)

    def tasks_by_channel(self) -> list[Ints]:
        """Each channel's transfers, in the order in which it sends them."""
        order = np.argsort(self.channel, kind="stable")
        return np.split(order, np.searchsorted(self.channel[order], np.arange(len(self.uses))))[1:]


class Workload:
    """Builds a job's iterations, and keeps the parts that they have in common."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.channels = channels_of(job)
        self.opening = opening_of(job)
        self.ending = ending_of(job)
        self._full = in_order(full_pipeline(job))
        self._pipelines: dict[frozenset[Stream], Pipeline] = {}
        self._parted: dict[int, Parted] = {}
        self._clustering = Clustering()

    @cached_property
    def gangs(self) -> list[Ints]:
        """The channels of each gang's pipeline. Without wide groups, each replica is a gang."""
        own = np.flatnonzero(self.channels.in_pipeline)
        gang = self.channels.replica[own] // self.job.gang_size
        sizes = np.bincount(gang, minlength=len(self.job.placement) // self.job.gang_size)
        return np.split(own[np.argsort(gang, kind="stable")], np.cumsum(sizes)[:-1])

    def pipeline(self, replica: int) -> Pipeline:
        """The reduced pipeline of a replica's gang. Gangs in which the same streams leave their blocks share one."""
        channels = self.channels
        own = self.gangs[replica // self.job.gang_size]
        own = own[first_members(channels.role[own])]
        seconds = channels.transfer_bytes[own] / self.job.port_bytes_per_second
        crossing = dict(zip(map(channels.stream, own.tolist()), seconds.tolist()))
        key = frozenset(crossing)
        if key not in self._pipelines:
            self._pipelines[key] = self._pipeline_with(crossing)
        return self._pipelines[key]

    def _pipeline_with(self, crossing: Mapping[Stream, float]) -> Pipeline:
        if not self._shares_one_dag:
            return reduced_pipeline(self._full, crossing)
        whole, _ = self.unreduced
        return whole._replace(transfer={stream: whole.transfer[stream] for stream in crossing})

    @cached_property
    def _shares_one_dag(self) -> bool:
        """Whether pipelines are long and hardly shrink, as when interleaved. A DAG for each would only take memory."""
        tasks = len(self._full.seconds)
        if tasks <= BULK_APART_TASKS or self.job.has_wide_groups:
            return False
        return len(reduced_pipeline(self._full, {}).dag.seconds) > _HARDLY_REDUCED * tasks

    @cached_property
    def unreduced(self) -> tuple[Pipeline, Passes]:
        """A pipeline with all its tasks, and its passes."""
        return whole_pipeline(self._full)

    def iteration(self, labels: Ints) -> Iteration:
        """A small model that holds for every topology in which links with one label have one count."""
        return self.folded(classify(self.job, self.channels, labels, hasty=True))

    def folded(self, classes: Classes) -> Iteration:
        """The model with one replica, channel and resource of each class. Long pipelines have their bulk apart."""
        carriers = self._carriers(classes)
        pipelines = self._pipelines_of(classes, carriers)
        return self._without_bulk(classes, carriers, pipelines) or self._joined(classes, carriers, pipelines)

    def whole(self, classes: Classes) -> Iteration:
        """The same model, with all its tasks in one DAG."""
        carriers = self._carriers(classes)
        return self._joined(classes, carriers, self._pipelines_of(classes, carriers))

    def _carriers(self, classes: Classes) -> Sequence[_Carriers]:
        """For each class of replicas."""
        channels = self.channels
        leaders = first_members(classes.channel)
        carriers: list[defaultdict[Stream, list[int]]] = [defaultdict(list) for _ in range(classes.replica.max() + 1)]
        for hop in leaders[channels.in_pipeline[leaders]].tolist():
            carriers[classes.replica[channels.replica[hop]]][channels.stream(hop)].append(hop)
        return carriers

    def _without_bulk(
        self, classes: Classes, carriers: Sequence[_Carriers], pipelines: Sequence[Pipeline]
    ) -> Iteration | None:
        """None where that would save little."""
        tasks = _tasks_in(pipelines)
        if tasks <= BULK_APART_TASKS or self.job.has_wide_groups or self.opening.steps:
            return None
        senders = []
        for number, by_stream in enumerate(carriers):
            senders += [Sender(int(classes.channel[hop]), number, stream) for stream, (hop,) in by_stream.items()]
        uses, load, _ = self._network(classes)
        groups = contending(len(pipelines), sorted(senders), uses)
        if len(groups) == 1:
            return None
        for pipeline in pipelines:
            if id(pipeline) not in self._parted:
                self._parted[id(pipeline)] = parted(pipeline)
        parts = [self._parted[id(pipeline)] for pipeline in pipelines]
        rests = [each.rest for each in parts]
        if _tasks_in(rests) > _MOST_LEFT * tasks:
            return None
        iteration = self._joined(classes, carriers, rests)
        offsets = np.cumsum([0, *(len(rest.dag.seconds) for rest in rests)])
        bulks = self._clustering.bulks(parts, offsets, groups, uses, load)
        self.check_size(classes, sum(each.cluster.tasks for each in bulks))
        return replace(iteration, bulks=bulks, tasks=iteration.tasks - _tasks_in(rests) + tasks)

    def _joined(self, classes: Classes, carriers: Sequence[_Carriers], pipelines: Sequence[Pipeline]) -> Iteration:
        """The opening, a pipeline for each class of replicas, and the ending."""
        self.check_size(classes, _tasks_in(pipelines))
        channels = self.channels
        leaders = first_members(classes.channel)
        hops = leaders[~channels.in_pipeline[leaders]]
        opening = self.opening.expanded(channels, hops, self.job.port_bytes_per_second)
        ending = self.ending.expanded(channels, hops, self.job.port_bytes_per_second)
        offsets = np.cumsum([len(opening.channel), *(len(pipeline.dag.seconds) for pipeline in pipelines)])

        channel = np.concatenate([opening.channel, np.full(offsets[-1] - offsets[0], -1), ending.channel])
        for offset, pipeline, by_stream in zip(offsets, pipelines, carriers):
            for stream, own in by_stream.items():
                channel[offset + pipeline.transfer[stream][:, None] + np.arange(len(own))] = own
        channel = np.append(classes.channel, -1)[channel]

        entries = np.concatenate([offset + pipeline.entries for offset, pipeline in zip(offsets, pipelines)])
        sync_start = offsets[-1] + np.arange(self.ending.given)
        nowhere = np.zeros(0, np.int64)
        pieces = [Piece(opening.dag, np.tile(opening.results, len(pipelines)), entries)]
        pieces += [Piece(pipeline.dag, pipeline.exits, sync_start) for pipeline in pipelines]
        pieces.append(Piece(ending.dag, nowhere, nowhere))
        return Iteration(self, classes, join_dags(pieces), channel, *self._network(classes), sync_start, len(channel))

    def _pipelines_of(self, classes: Classes, carriers: Sequence[_Carriers]) -> list[Pipeline]:
        """It stops building as soon as those that differ are past the limit."""
        pipelines = []
        built = set()
        size = 0
        for replica, by_stream in zip(first_members(classes.replica).tolist(), carriers):
            pipeline = self.pipeline(replica)
            if self.job.has_wide_groups:
                size += sum(len(pipeline.transfer[stream]) * (len(own) + 1) for stream, own in by_stream.items())
            if self.job.has_wide_groups or id(pipeline) not in built:
                size += len(pipeline.dag.seconds)
            built.add(id(pipeline))
            self.check_size(classes, size)
            pipelines.append(self._side_by_side(replica, by_stream) if self.job.has_wide_groups else pipeline)
        return pipelines

    def check_size(self, classes: Classes, tasks: int) -> None:
        """Raises TooManyTasks if the replicas of these classes cannot have so many."""
        if tasks > MAX_TASKS:
            replicas = (classes.replica.max() + 1) * self.job.gang_size
            raise TooManyTasks(
                f"its {replicas:,} differently placed replicas have more than the limit "
                f"of {MAX_TASKS:,} transfers and tasks between them"
            )

    def _side_by_side(self, replica: int, carriers: _Carriers) -> Pipeline:
        """A gang's pipeline with a task for each carrier of each transfer. Its `transfer` has the first of them."""
        pipeline = self.pipeline(replica)
        crossing = Counter(map(self.channels.stream, self.gangs[replica // self.job.gang_size].tolist()))
        copies = np.zeros(len(pipeline.dag.seconds), np.int64)
        inner_seconds = np.zeros(len(copies))
        for stream, tasks in pipeline.transfer.items():
            copies[tasks] = len(carriers[stream])
            if crossing[stream] < self.job.gang_size:
                inner_seconds[tasks] = self._full.seconds[self._full.transfer[stream]]
        dag, number = multiplied(pipeline.dag, copies, inner_seconds)
        transfer = {stream: number[tasks] + 1 for stream, tasks in pipeline.transfer.items()}
        return Pipeline(dag, transfer, number[pipeline.entries], number[pipeline.exits])

    def _network(self, classes: Classes) -> tuple[Ints, Floats, Ints]:
        user, resource = resources_of(self.job, self.channels)
        lanes = 2 * len(self.job.links)
        column = np.where(resource < lanes, 0, 1 + (resource - lanes) % 2)
        uses = np.full((len(first_members(classes.channel)), 3), -1)
        uses[classes.channel[user], column] = classes.resource[resource]
        # A class's channels are spread evenly over the resources of each class that they use.
        load = np.bincount(classes.channel)[:, None] / np.bincount(classes.resource)[uses]
        load[:, 0] *= self.job.gpus_per_stage
        leaders = first_members(classes.resource)
        return uses, load, np.where(leaders < lanes, leaders // 2, -1)


def _tasks_in(pipelines: Sequence[Pipeline]) -> int:
    return sum(len(pipeline.dag.seconds) for pipeline in pipelines)
