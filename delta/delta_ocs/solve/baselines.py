"""The paper's three baselines, which see a job's traffic matrix and nothing of its timing."""

import heapq
from collections.abc import Callable, Sequence

import numpy as np

from delta_ocs.compiled import Floats, Ints
from delta_ocs.solve.algorithms import Baseline
from delta_ocs.solve.space import Counts, Space

Claim = Callable[[float, int], float]
"""A link's claim on the next circuit, from its weight and the circuits that it has."""

CLAIMS: dict[Baseline, Claim] = {
    # The link that takes longest. This minimizes the longest transmission, and gives counts in proportion to volume.
    "PropAlloc": lambda weight, circuits: weight / circuits,
    # The link that gains most. This minimizes the sum of the transmissions, and gives counts in proportion to the root.
    "SqrtAlloc": lambda weight, circuits: weight / (circuits * (circuits + 1)),
    "IterHalve": lambda weight, circuits: weight * 0.5**circuits,
}


def baseline(space: Space, name: Baseline) -> Ints:
    """The circuits of each link. Links are served one by one, so an odd port is used too."""
    if name not in space.baselines:
        space.baselines[name] = np.array(deal(space.link_by_link(), traffic(space).tolist(), CLAIMS[name]), np.int64)
    return space.baselines[name].copy()


def traffic(space: Space) -> Floats:
    """The bytes that a GPU sends over each link in an iteration, in the link's busier direction."""
    job = space.workload.job
    channels = space.workload.channels
    sent = channels.transfer_bytes * channels.transfers
    busier: Floats = np.bincount(channels.lane, sent, 2 * len(job.links)).reshape(-1, 2).max(axis=1)
    return busier


def deal(space: Space, weights: Sequence[float], claim: Claim, start: Sequence[int] | None = None) -> Counts:
    """From `start`, or the fewest circuits, one more at a time for the class with the highest claim, while any fits."""
    counts = list(space.least if start is None else start)
    spare = space.spare(counts)
    queue = sorted((-claim(weight, counts[index]), index) for index, weight in enumerate(weights) if weight > 0)
    while queue:
        _, index = heapq.heappop(queue)
        if space.room(index, spare) > 0:
            space.use(index, 1, spare)
            counts[index] += 1
            heapq.heappush(queue, (-claim(weights[index], counts[index]), index))
    return tuple(counts)
