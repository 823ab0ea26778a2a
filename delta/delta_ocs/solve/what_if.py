"""A job on topologies near the one that it has, and on those of the baselines."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from delta_ocs.compiled import Ints
from delta_ocs.simulate.simulator import Simulator
from delta_ocs.solve.algorithms import Baseline
from delta_ocs.solve.auto.relaxation import PLENTY
from delta_ocs.solve.auto.scoring import Scorer
from delta_ocs.solve.baselines import CLAIMS, baseline
from delta_ocs.solve.problem import Problem
from delta_ocs.solve.space import Space
from delta_ocs.workload.channels import BWD, FWD, SEND, SEND_KINDS, SYNC
from delta_ocs.workload.iteration import Workload
from delta_ocs.workload.job import Link

Part = tuple[tuple[int, int, int], ...]
"""The kind and the two stages of the transfers on a link. A pipeline hop counts as forward, from its earlier stage,
and a gather as the sync of its ring."""


def links_by_part(workload: Workload) -> dict[Part, list[Link]]:
    """The links that carry the same transfers for different replicas, such as those of one ring."""
    channels = workload.channels
    is_send = np.isin(channels.kind, SEND_KINDS)
    kinds = np.select([is_send, channels.in_ring], [FWD, SYNC], channels.kind)
    is_reversed = (channels.kind == BWD) | ((channels.kind == SEND) & (channels.to_stage < channels.stage))
    stages = np.where(is_reversed, channels.to_stage, channels.stage)
    to_stages = np.where(is_reversed, channels.stage, channels.to_stage)
    carried = defaultdict(set)
    for link, *part in zip(*(column.tolist() for column in (channels.link, kinds, stages, to_stages))):
        carried[link].add(tuple(part))
    groups = defaultdict(list)
    for index, link in enumerate(workload.job.links):
        groups[tuple(sorted(carried[index]))].append(link)
    return dict(sorted(groups.items()))


def worst_loss(problem: Problem, circuits: Mapping[Link, int]) -> float:
    """The most that a topology loses against the problem's best times, under fair sharing."""
    ratios = (
        WhatIf(Workload(problem.job.scaled(scale)), rate_control=False).seconds(circuits) / best_seconds
        for scale, best_seconds in problem.best_times
    )
    return max(1.0, *ratios) - 1


class WhatIf(NamedTuple):
    """Times topologies all in one way, so that they can be compared."""

    workload: Workload
    rate_control: bool

    def seconds(self, circuits: Mapping[Link, int]) -> float:
        """Under rate control each topology gets rates of its own, as Auto plans them."""
        job = self.workload.job
        counts: Ints = np.array([circuits[link] for link in job.links], np.int64)
        if not (self.rate_control and job.links) or job.has_wide_groups:
            return Simulator(self.workload.iteration(counts)).fair(counts).iteration_seconds
        ports: Counter[str] = Counter()
        for link in job.links:
            ports.update(dict.fromkeys(link, circuits[link]))
        problem = Problem(job=job, ports=tuple(ports.items()), at_least=tuple(circuits.items()), rate_control=True)
        space = Space(problem, self.workload)
        return Scorer(space, rate_control=True)(np.array([*space.least, PLENTY]))

    def baselines(self, problem: Problem) -> dict[Baseline, dict[Link, int]]:
        """The topology that each baseline makes of the problem's ports."""
        space = Space(problem, self.workload).link_by_link()
        return {name: dict(zip(problem.job.links, baseline(space, name).tolist())) for name in CLAIMS}
