"""Finding the replicas, channels and links that play the same part, by colour refinement.

Things of one class see the same classes around them, in the same numbers. They therefore behave alike under fair
sharing, and one can stand for all. This covers identical replicas, rings with alternating counts, replicas that
share blocks, and identical pipelines inside a ring that is not symmetric.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from delta_ocs.compiled import Flags, Ints
from delta_ocs.workload.channels import Channels
from delta_ocs.workload.job import Job

_PATIENCE = 64
"""Rounds of refinement."""


class Classes(NamedTuple):
    """The class of each thing. Classes are numbered from 0 in the order of their first member."""

    replica: Ints
    """The replicas of a gang have one pipeline, and so one class."""
    channel: Ints
    resource: Ints
    link: Ints


def resources_of(job: Job, channels: Channels) -> tuple[Ints, Ints]:
    """What channels may contend for, as pairs of a channel and a resource.

    The lanes come first, then the sending and the receiving NICs of each stage. In plain 1F1B, pipeline transfers
    contend for no NIC, since a step has one send and one receive at most, and the one sync that overlaps starts after
    its stage's last transfer. Any others can meet each other, and get a second set of NICs unless they can meet a
    ring too. The embeddings' exchange follows all that shares its NICs.
    """
    stages = len(job.stages)
    lanes = 2 * len(job.links)
    meets_rings = job.overlap_gather or (job.overlap_sync and job.pipelines_share_nics)
    overlaps = channels.in_pipeline & (job.pipelines_share_nics or meets_rings)
    users = np.flatnonzero(channels.in_ring | overlaps)
    first = lanes + 2 * stages * len(job.placement) * (overlaps & (not meets_rings))
    senders = (first + 2 * (channels.replica * stages + channels.stage))[users]
    receivers = (first + 2 * (channels.to_replica * stages + channels.to_stage))[users] + 1
    every = np.arange(len(channels.kind))
    return np.concatenate([every, users, users]), np.concatenate([channels.lane, senders, receivers])


def classify(
    job: Job,
    channels: Channels,
    labels: Ints,
    groups: tuple[Ints, Ints, Ints] | None = None,
    replica_labels: Ints | None = None,
    *,
    reach: float = math.inf,
    hasty: bool = False,
) -> Classes:
    """The coarsest classes that keep links, and replicas, with different labels apart.

    `groups` are sets of links that must be told apart too, such as those that share a block's ports: a label for each
    group, and pairs of a group and a link in it.

    With a `reach`, things are told apart only by what lies within so many steps of them, such as from a link to its
    lane, or to a group. Those of one class then need not behave alike.

    A seam in a long ring sets its members apart one after another, a few in each round. To be `hasty` is to set all
    the members of a class apart if it is still splitting after many rounds. The classes hold, but may be too fine.
    """
    none = np.zeros(0, np.int64)
    group_labels, group, member = groups or (none, none, none)
    user, resource = resources_of(job, channels)
    lanes = np.arange(2 * len(job.links))
    nics = np.arange(2 * len(job.stages) * len(job.placement) * (1 + job.pipelines_share_nics))
    parts = [
        (np.zeros(len(job.placement), np.int64) if replica_labels is None else replica_labels)[:: job.gang_size],
        channels.role,
        np.concatenate([np.zeros_like(lanes), 1 + nics % 2]),
        labels,
        group_labels,
    ]
    first = np.cumsum([0, *map(len, parts)])
    pipeline = np.flatnonzero(channels.in_pipeline)
    edges = [
        (channels.replica[pipeline] // job.gang_size, first[1] + pipeline),
        (first[1] + user, first[2] + resource),
        (first[2] + lanes, first[3] + lanes // 2),
        (first[3] + member, first[4] + group),
    ]
    one, other = np.concatenate(edges, axis=1)
    start = np.concatenate([part * len(parts) + index for index, part in enumerate(parts)])
    colour = _refine(start, one, other, reach, hasty=hasty)
    gang, *others = (_renumber(colour[first[index] : first[index + 1]]) for index in range(4))
    return Classes(np.repeat(gang, job.gang_size), *others)


def first_members(classes: Ints) -> Ints:
    """For each class, the member that stands for it."""
    return np.unique(classes, return_index=True)[1]


def _refine(start: Ints, one: Ints, other: Ints, reach: float, *, hasty: bool) -> NDArray[np.uint64]:
    """Colours are 64-bit hashes of a node's colour and the multiset of its neighbours'."""
    node = np.concatenate([one, other])
    neighbour = np.concatenate([other, one])
    colour = _mix(start.astype(np.uint64))
    count = 0
    rounds = 0
    while rounds < reach and count < (count := 1 + int(np.count_nonzero(np.diff(np.sort(colour))))):
        following = colour.copy()
        np.add.at(following, node, _mix(colour)[neighbour])
        rounds += 1
        if hasty and rounds % _PATIENCE == 0:
            splitting = np.flatnonzero(_is_split(colour, following))
            following[splitting] += _mix(splitting.astype(np.uint64))
        colour = _mix(following)
    return colour


def _is_split(colour: NDArray[np.uint64], following: NDArray[np.uint64]) -> Flags:
    """For each node, whether those of its colour go on to differ."""
    _, first, inverse = np.unique(colour, return_index=True, return_inverse=True)
    differing: Flags = np.bincount(inverse, following != following[first][inverse])[inverse] > 0
    return differing


def _mix(value: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """SplitMix64's output function."""
    value = value + np.uint64(0x9E3779B97F4A7C15)
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


def _renumber(colour: NDArray[np.uint64]) -> Ints:
    _, first, inverse = np.unique(colour, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]
