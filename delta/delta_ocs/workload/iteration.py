"""One iteration of a whole job: pipelines, gradient syncs and optimizer steps, with one of each class."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from delta_ocs.compiled import Floats, Ints
from delta_ocs.workload.channels import EMBED, SYNC, Channels, channels_of
from delta_ocs.workload.dag import Dag, join_dags, make_dag
from delta_ocs.workload.job import Job, PlanningError
from delta_ocs.workload.pipeline import Pipeline, full_pipeline, reduced_pipeline, whole_pipeline
from delta_ocs.workload.symmetry import Classes, classify, first_members, resources_of

MAX_TASKS = 2**24
"""In the reduced DAGs of all replicas that differ from each other."""


@dataclass(frozen=True)
class Iteration:
    """A reduced DAG and the network that its transfers share. "Channel" and "resource" here mean a class of them.

    A rate is a flow's share of a NIC's speed, at most 1. A resource's capacity is in the same unit: a lane has as
    much as its link has circuits, and a NIC has 1. The last task is the sink, which ends the iteration.
    """

    job: Job
    channels: Channels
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
    """The tasks that follow the exits of every replica's pipeline. Pipelines come before the first."""

    def capacity(self, circuits: Ints | Floats) -> Floats:
        """The resources' capacities under the circuits of each link. Leading axes are kept."""
        nic = np.ones((*circuits.shape[:-1], 1))
        return np.take(np.concatenate([circuits, nic], axis=-1), self.resource_link, axis=-1)

    def tasks_by_channel(self) -> list[Ints]:
        order = np.argsort(self.channel, kind="stable")
        return np.split(order, np.searchsorted(self.channel[order], np.arange(len(self.uses))))[1:]


class Workload:
    """Builds a job's iterations, and keeps the parts that they have in common."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.channels = channels_of(job)
        self._full = full_pipeline(job)
        self._pipelines: dict[tuple[bool, ...], Pipeline] = {}

    def pipeline(self, replica: int) -> Pipeline:
        blocks = self.job.placement[replica]
        crossing = tuple(a != b for a, b in pairwise((*blocks, blocks[0])))
        if crossing not in self._pipelines:
            self._pipelines[crossing] = reduced_pipeline(self._full, crossing)
        return self._pipelines[crossing]

    @cached_property
    def unreduced(self) -> tuple[Pipeline, Ints]:
        """A pipeline with all its tasks, and the task of each pass: by backward or not, stage and position."""
        return whole_pipeline(self._full)

    @cached_property
    def ring_seconds(self) -> Floats:
        """For each stage, its sync's time at the speed of one NIC, which is what a hop inside a block takes."""
        job = self.job
        return np.array([job.ring_bytes(stage) / job.port_bytes_per_second for stage in range(len(job.stages))])

    @cached_property
    def optimizer_seconds(self) -> Floats:
        return np.array([stage.optimizer_seconds for stage in self.job.stages])

    @cached_property
    def embedding_seconds(self) -> float:
        """The least that the exchange of tied embeddings takes, inside a block or between two."""
        return (self.job.tied_embedding_bytes or 0.0) / self.job.port_bytes_per_second

    def iteration(self, labels: Ints) -> Iteration:
        """The smallest model that holds for every topology in which links with one label have one count."""
        return self.folded(classify(self.job, self.channels, labels))

    def folded(self, classes: Classes) -> Iteration:
        dag, channel, sync_start = self._dag(classes)
        return Iteration(self.job, self.channels, classes, dag, channel, *self._network(classes), sync_start)

    def _dag(self, classes: Classes) -> tuple[Dag, Ints, Ints]:
        channels = self.channels
        replicas = first_members(classes.replica)
        pipelines, size = [], 0
        for replica in replicas:
            pipelines.append(self.pipeline(replica))
            if (size := size + len(pipelines[-1].dag.seconds)) > MAX_TASKS:
                raise PlanningError(
                    f"its {len(replicas):,} differently placed replicas have more than the limit of {MAX_TASKS:,} "
                    "transfers and tasks between them"
                )
        offsets = np.cumsum([0, *(len(pipeline.dag.seconds) for pipeline in pipelines)])
        leaders = first_members(classes.channel)
        ending, closing = self._ending(leaders[~channels.in_pipeline[leaders]], len(pipelines[0].exits))
        channel = np.concatenate([np.full(offsets[-1], -1), np.append(classes.channel, -1)[closing]])
        for hop in leaders[channels.in_pipeline[leaders]]:
            index = classes.replica[channels.replica[hop]]
            tasks = offsets[index] + pipelines[index].transfer[channels.kind[hop], channels.stage[hop]]
            channel[tasks] = classes.channel[hop]
        entries = offsets[-1] + np.arange(len(pipelines[0].exits))
        return join_dags([(each.dag, each.exits) for each in pipelines], ending), channel, entries

    def _ending(self, hops: Ints, exits: int) -> tuple[Dag, Ints]:
        """What follows the pipelines, and the channel of each of its tasks. It starts with a task for each exit."""
        job, channels, stages, tied = self.job, self.channels, len(self.job.stages), self.job.tied_stages
        syncs, embeds = hops[channels.kind[hops] == SYNC], hops[channels.kind[hops] == EMBED]
        channel = np.concatenate([np.full(exits, -1), syncs, [-1] * bool(tied), embeds, [-1]]).astype(np.int64)
        sink, joined = len(channel) - 1, exits + len(syncs)
        # A stage that is synced goes on to its optimizer step or, if it is tied, waits for the other.
        then, after = np.full(stages, sink), self.optimizer_seconds.copy()
        then[tied], after[tied] = joined, 0.0
        stage, sync_tasks = channels.stage[syncs], exits + np.arange(len(syncs))
        edges: list[tuple[Any, Any, Any]] = [
            (stage, sync_tasks, 0.0),
            (sync_tasks, then[stage], after[stage]),
            (np.arange(stages), then, channels.ring_inside * self.ring_seconds + after),
            (np.arange(stages, exits), then[: exits - stages], after[: exits - stages]),
        ]
        if tied:
            exchanges, optimizer = joined + 1 + np.arange(len(embeds)), self.optimizer_seconds[tied].max()
            inside = any(blocks[0] == blocks[-1] for blocks in job.placement) * self.embedding_seconds
            edges += [(joined, exchanges, 0.0), (exchanges, sink, optimizer), ([joined], sink, inside + optimizer)]
        seconds = np.append(channels.transfer_bytes, 0.0)[channel] / job.port_bytes_per_second
        return make_dag(seconds, *map(np.concatenate, zip(*(np.broadcast_arrays(*edge) for edge in edges)))), channel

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
