"""Everything that happens in an iteration, with names and times, and the critical path through it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from delta_ocs.compiled import Floats, Ints, compiled
from delta_ocs.simulate.check import distinct_pipelines, optimizer_starts, task_times
from delta_ocs.simulate.schedule import Schedule
from delta_ocs.workload.channels import EMBED, KINDS, SYNC
from delta_ocs.workload.dag import Dag
from delta_ocs.workload.iteration import Workload
from delta_ocs.workload.job import Link, link_between
from delta_ocs.workload.orders import work_order

PASSES = ("forward", "backward")

_TIE = 1e-8
"""Paths whose ends differ by less than this share of the iteration are equally long."""


class Span(NamedTuple):
    """A pass, a transfer or an optimizer step. A transfer starts when it is ready, even if its rates start later."""

    kind: str
    """One of PASSES, one of the transfers' KINDS, or optimizer."""
    name: str
    replica: int
    stage: int
    start: float
    end: float
    link: Link | None = None
    """For a transfer between blocks."""
    held_up_seconds: float = 0.0
    """How much longer it takes than its NICs need."""

    @property
    def seconds(self) -> float:
        return self.end - self.start


class _Path(NamedTuple):
    """A way through what follows the pipelines."""

    end: float
    crossing_seconds: float
    """The time that it spends in transfers between blocks."""
    exit: int
    spans: tuple[Span, ...] = ()

    def through(self, span: Span) -> "_Path":
        return _Path(span.end, self.crossing_seconds + bool(span.link) * span.seconds, self.exit, (*self.spans, span))


class Timetable:
    """A schedule of the transfers between blocks, filled in with all else."""

    def __init__(self, workload: Workload, schedule: Schedule) -> None:
        self.workload, self.schedule, self.job = workload, schedule, workload.job
        alike = distinct_pipelines(len(self.job.placement), workload.channels, schedule.follows)
        self.replicas = list(alike.values())
        """Sets of replicas whose pipelines run alike."""
        self._channels = {replica: own for own, members in alike.items() for replica in members}
        exits = workload.unreduced[0].exits
        self._exits = np.max([task_times(workload, schedule, own)[0][exits] for own in alike], axis=0)
        self._updates = optimizer_starts(workload, schedule.follows, self._exits, self._end_of)
        self.iteration_seconds = float((self._updates + workload.optimizer_seconds).max())

    def spans(self, replica: int) -> Iterator[Span]:
        """All that one replica does."""
        yield from self._pipeline_spans(replica, range(len(self.workload.unreduced[0].dag.seconds)))
        yield from (span for spans in self._ending.values() for span in spans if span.replica == replica)
        yield from (self._update(replica, stage) for stage in range(len(self.job.stages)))

    @cached_property
    def critical_path(self) -> list[Span]:
        """Spans that follow each other from the start of the iteration to its end. Of several such paths it is the one
        with least time between blocks, so that a transfer that rate control slows into its slack gets no blame."""
        stages, tied, exits = len(self.job.stages), self.job.tied_stages, self.workload.unreduced[0].exits
        leaders = [members[0] for members in self.replicas]
        spent = np.array([self._ways_back(replica)[1][exits] for replica in leaders])
        spent[np.array([self._times(replica)[0][exits] for replica in leaders]) < self._exits - self._tie] = np.inf
        paths = [_Path(end, least, at) for at, (end, least) in enumerate(zip(self._exits.tolist(), spent.min(axis=0)))]
        synced = [
            self._longest([paths[stage - stages], *map(paths[stage].through, self._ending[SYNC, stage])])
            for stage in range(stages)
        ]
        if tied:
            joined = self._longest([synced[stage] for stage in tied])
            exchanges = (span for stage in tied for span in self._ending[EMBED, stage])
            synced[0] = synced[-1] = self._longest([joined, *map(joined.through, exchanges)])
        replicas = [leaders[index] for index in spent.argmin(axis=0)]
        path = self._longest([each.through(self._update(replicas[each.exit], at)) for at, each in enumerate(synced)])
        before, tasks = self._ways_back(replicas[path.exit])[0], [int(exits[path.exit])]
        while before[tasks[-1]] >= 0:
            tasks.append(int(before[tasks[-1]]))
        return [span for span in (*self._pipeline_spans(replicas[path.exit], tasks[::-1]), *path.spans) if span.seconds]

    def lane_rates(self, lane: int) -> tuple[Floats, Floats]:
        """The moments at which the traffic in one direction of a link changes, and its bytes per second from each."""
        schedule = self.schedule
        own = np.bincount(schedule.follows[self.workload.channels.lane == lane], minlength=schedule.follows.max() + 1)
        rate = own[schedule.pattern] * schedule.rate * self.job.gpus_per_stage * self.job.port_bytes_per_second
        used = rate > 0
        moments, index = np.unique(np.concatenate([schedule.start[used], schedule.end[used]]), return_inverse=True)
        return moments, np.bincount(index, np.concatenate([rate[used], -rate[used]])).cumsum().clip(min=0.0)

    @property
    def _tie(self) -> float:
        return _TIE * self.iteration_seconds

    def _longest(self, paths: list[_Path]) -> _Path:
        latest = max(path.end for path in paths)
        return min((path for path in paths if path.end >= latest - self._tie), key=lambda path: path.crossing_seconds)

    def _times(self, replica: int) -> tuple[Floats, Floats]:
        return task_times(self.workload, self.schedule, self._channels[replica])

    def _ways_back(self, replica: int) -> tuple[Ints, Floats]:
        (dag, transfer, _), channels = self.workload.unreduced[0], self.workload.channels
        (start, end), crossing = self._times(replica), np.zeros(len(dag.seconds))
        for channel in self._channels[replica]:
            tasks = transfer[channels.kind[channel], channels.stage[channel]]
            crossing[tasks] = (end - start)[tasks]
        return _cheapest(dag, start - self._tie, end, crossing)

    @cached_property
    def _roles(self) -> Ints:
        """For each task: whether it is a transfer, whether it runs backward, its stage and its position. Or -1."""
        (dag, transfer, _), passes = self.workload.unreduced
        roles = np.full((len(dag.seconds), 4), -1)
        for sent, tasks_of in enumerate(({at: passes[at] for at in np.ndindex(passes.shape[:2])}, transfer)):
            for (way, stage), tasks in tasks_of.items():
                roles[tasks, :3], roles[tasks, 3] = (sent, way, stage), np.arange(len(tasks))
        return roles

    def _pipeline_spans(self, replica: int, tasks: Iterable[int]) -> Iterator[Span]:
        job, blocks, own = self.job, self.job.placement[replica], np.fromiter(tasks, np.int64)
        micro_batch, chunk = (each.tolist() for each in work_order(job))
        times = (each[own].tolist() for each in self._times(replica))
        for (sent, way, stage, at), start, end in zip(self._roles[own].tolist(), *times):
            if sent == 1:
                name, to = f"{KINDS[way]}/r{replica}/s{stage}/m{at}", blocks[(stage + 1 - 2 * way) % len(blocks)]
                link = None if to == blocks[stage] else link_between(blocks[stage], to)
                late = end - start - job.activation_bytes / job.port_bytes_per_second
                yield Span(KINDS[way], name, replica, stage, start, end, link, max(late, 0.0) if link else 0.0)
            elif sent == 0:
                piece = f"/c{job.chunks - 1 - chunk[at] if way else chunk[at]}" if job.chunks > 1 else ""
                name = f"{PASSES[way]}/r{replica}/s{stage}/m{micro_batch[at]}{piece}"
                yield Span(PASSES[way], name, replica, stage, start, end)

    def _end_of(self, channel: int, ready_seconds: float) -> float:
        return float(self.schedule.end[self.schedule.span(self.schedule.follows[channel])].max(initial=ready_seconds))

    def _update(self, replica: int, stage: int) -> Span:
        start = float(self._updates[stage])
        end = start + self.job.stages[stage].optimizer_seconds
        return Span("optimizer", f"optimizer/r{replica}/s{stage}", replica, stage, start, end)

    @cached_property
    def _ending(self) -> defaultdict[tuple[int, int], list[Span]]:
        """The syncs and the embeddings' exchanges, by kind and sending stage."""
        job, channels, replicas = self.job, self.workload.channels, len(self.job.placement)
        columns = (channels.kind, channels.replica, channels.stage, channels.to_replica)
        number = {key: channel for channel, key in enumerate(zip(*(column.tolist() for column in columns)))}
        spans: defaultdict[tuple[int, int], list[Span]] = defaultdict(list)

        def add(kind: int, replica: int, stage: int, to: int, target: str, start: float, least: float) -> None:
            link, end = None, start + least
            if (channel := number.get((kind, replica, stage, to))) is not None:
                link, end = job.links[channels.link[channel]], self._end_of(channel, start)
            name, late = f"{KINDS[kind]}/r{replica}/s{stage}/{target}", max(end - start - least, 0.0)
            spans[kind, stage].append(Span(KINDS[kind], name, replica, stage, start, end, link, late))

        for stage, (start, least) in enumerate(zip(self._exits.tolist(), self.workload.ring_seconds.tolist())):
            for replica in range(replicas):
                for to in ((replica + step) % replicas for step in (1, -1)[: replicas - 1]):
                    add(SYNC, replica, stage, to, f"r{to}", start, least)
        for stage, other in zip(job.tied_stages, job.tied_stages[::-1]):
            ends = [span.end for each in job.tied_stages for span in spans[SYNC, each]]
            joined = max(*ends, *self._exits[-len(job.stages) :][job.tied_stages].tolist())
            for replica in range(replicas):
                add(EMBED, replica, stage, replica, f"s{other}", joined, self.workload.embedding_seconds)
        return spans


@compiled
def _cheapest(dag: Dag, start: Floats, end: Floats, cost: Floats) -> tuple[Ints, Floats]:
    """For each task, the one before it on the cheapest path that has no slack, or -1, and the cost of that path."""
    before, spent = np.full(len(start), -1), np.zeros(len(start))
    for task in range(len(start)):
        spent[task] += cost[task]
        for following in dag.successor[dag.first_edge[task] : dag.first_edge[task + 1]]:
            if end[task] >= start[following] and (before[following] < 0 or spent[task] < spent[following]):
                before[following], spent[following] = task, spent[task]
    return before, spent
