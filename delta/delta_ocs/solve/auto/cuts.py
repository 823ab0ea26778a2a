"""Sets of links that ring transfers must cross, and the circuits that those need to be done in time.

A transfer cannot start before its head, and must end at least its tail before the iteration does. Take any head and any
tail: whatever of each transfer does not fit outside them, even at the speed of its NICs, must cross between them.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from delta_ocs.compiled import Floats, Ints, compiled
from delta_ocs.workload.iteration import Workload


class Rows(NamedTuple):
    """Lists of (key, weight). Row r is entries `first[r]` up to `first[r + 1]`."""

    first: Ints
    key: Ints
    weight: Floats


class Cuts(NamedTuple):
    """One row for each cut."""

    links: Rows
    """Variables, and how many of their links."""
    transfers: Rows
    """Moments of the ending, and the seconds that a transfer of that step takes at the speed of its NICs."""
    copies: Floats
    """For each entry of `transfers`, the flows of all such transfers together."""


class Limits(NamedTuple):
    """The most circuits that sets of links may have."""

    links: Rows
    circuits: Ints


class Windows(NamedTuple):
    """For each moment of the ending: the soonest start of its step, and the least time from its end to the last."""

    head: Floats
    tail: Floats


def rows_of(rows: Iterable[Iterable[tuple[int, float]]]) -> Rows:
    """The form that compiled code takes."""
    lists = list(map(list, rows))
    key, weight = np.array([entry for row in lists for entry in row], np.float64).reshape(-1, 2).T
    return Rows(np.cumsum([0, *map(len, lists)]), key.astype(np.int64), weight.copy())


def cuts_of(workload: Workload, variable: Ints, kind: int) -> Cuts:
    """The cuts of the ending's syncs or gathers. `variable` is that of each link, or -1 if it is left out.

    Each lane is a cut. So are a block's lanes together, since a stage's two ring hops share their NICs.
    """
    job = workload.job
    channels = workload.channels
    hops, moments = workload.ending.transfers(channels, np.flatnonzero(channels.kind == kind))
    alone_seconds = channels.transfer_bytes / job.port_bytes_per_second
    columns = (channels.replica, channels.stage, channels.lane, variable[channels.link], alone_seconds)
    sent: defaultdict[object, Counter[tuple[int, int]]] = defaultdict(Counter)
    variables: defaultdict[object, dict[int, int]] = defaultdict(dict)
    for moment, replica, stage, lane, own, seconds in zip(moments.tolist(), *(each[hops].tolist() for each in columns)):
        for cut in (lane, job.placement[replica][stage]):
            sent[cut][replica, moment] += seconds
            variables[cut][lane] = own

    distinct: dict[tuple[tuple[tuple[int, int], ...], tuple[tuple[tuple[int, float], int], ...]], None] = {}
    for cut, by_sender in sent.items():
        links = Counter(variables[cut].values())
        transfers = Counter((moment, float(seconds)) for (_, moment), seconds in by_sender.items())
        if -1 not in links:
            distinct[tuple(sorted(links.items())), tuple(sorted(transfers.items()))] = None
    return Cuts(
        rows_of(links for links, _ in distinct),
        rows_of((transfer for transfer, _ in transfers) for _, transfers in distinct),
        np.array([copies * job.gpus_per_stage for _, transfers in distinct for _, copies in transfers], np.float64),
    )


@compiled
def soonest_ends(cuts: Cuts, windows: Windows, counts: Ints) -> Floats:
    """For each cut, a time before which it lets no iteration with these counts end."""
    soonest = np.empty(len(cuts.links.first) - 1)
    for cut in range(len(soonest)):
        soonest[cut] = _squeeze(cuts, cut, windows, 0.0, _total(cuts.links, cut, counts))[1]
    return soonest


@compiled
def keep_limits(limits: Limits, least: Ints, most: Ints) -> bool:
    """Lower the most to what the limits leave. False if the least break them."""
    rows = limits.links
    for limit in range(len(limits.circuits)):
        spare = limits.circuits[limit] - _total(rows, limit, least)
        if spare < 0:
            return False
        for entry in range(rows.first[limit], rows.first[limit + 1]):
            variable = rows.key[entry]
            most[variable] = min(most[variable], least[variable] + int(spare / rows.weight[entry]))
    return True


@compiled
def propagate(cuts: Cuts, limits: Limits, windows: Windows, seconds: float, least: Ints, most: Ints) -> bool:
    """Raise the least to what the cuts need and lower the most to what the limits leave, until neither moves."""
    needed = np.empty(len(cuts.links.first) - 1)
    for cut in range(len(needed)):
        needed[cut] = _squeeze(cuts, cut, windows, seconds, 1.0)[0]
    raised = True
    while raised:
        if not keep_limits(limits, least, most):
            return False
        raised = False
        for cut in range(len(needed)):
            spare = _total(cuts.links, cut, most) - needed[cut]
            if spare < 0:
                return False
            for entry in range(cuts.links.first[cut], cuts.links.first[cut + 1]):
                variable = cuts.links.key[entry]
                lowest = most[variable] - int(spare / cuts.links.weight[entry])
                if lowest > least[variable]:
                    least[variable] = lowest
                    raised = True
    return True


@compiled
def _squeeze(cuts: Cuts, cut: int, windows: Windows, seconds: float, circuits: float) -> tuple[float, float]:
    """The circuits that a cut needs to end by `seconds`, and how soon it can end with `circuits`."""
    moment = cuts.transfers.key
    first = cuts.transfers.first[cut]
    last = cuts.transfers.first[cut + 1]
    needed = soonest = 0.0
    for closing in range(first, last):
        tail = windows.tail[moment[closing]]
        if closing > first and tail == windows.tail[moment[closing - 1]]:
            continue
        for opening in range(first, last):
            head = windows.head[moment[opening]]
            work = 0.0
            for transfer in range(first, last):
                own = moment[transfer]
                outside = max(head - windows.head[own], 0.0) + max(tail - windows.tail[own], 0.0)
                work += cuts.copies[transfer] * max(cuts.transfers.weight[transfer] - outside, 0.0)
            if work > 0:
                needed = max(needed, work / max(seconds - head - tail, 0.0))
                soonest = max(soonest, head + work / circuits + tail)
    return needed, soonest


@compiled
def _total(rows: Rows, row: int, counts: Ints) -> float:
    total = 0.0
    for entry in range(rows.first[row], rows.first[row + 1]):
        total += rows.weight[entry] * counts[rows.key[entry]]
    return total
