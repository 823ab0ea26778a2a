"""Local search, for spaces too large to close."""

import random
from collections.abc import Callable, Iterator

import numpy as np

from delta_ocs.compiled import Floats, Ints
from delta_ocs.solve.auto.branching import FASTER, Candidate
from delta_ocs.solve.auto.effort import Allowance
from delta_ocs.solve.auto.relaxation import PLENTY
from delta_ocs.solve.auto.scoring import Scorer
from delta_ocs.solve.auto.worst_case import WorstCase
from delta_ocs.solve.baselines import CLAIMS, deal, traffic
from delta_ocs.solve.space import Space
from delta_ocs.workload.symmetry import first_members

_PATIENCE = 40
"""Rounds of dealing without a better topology, before it ends."""
_WANDERING = 50
"""Moves for each class without a better topology, before climbing ends."""
_QUICK_TASKS = 1_000_000
_TASKS_PER_SECOND_AND_GAP = 100_000_000
"""Where simulations are slow it ends sooner: at the default time limit, after 6 million tasks for each 0.1% of gap."""


def dealt(scorer: Scorer | WorstCase, weights: Floats | None = None, least: Ints | None = None) -> Candidate:
    """Circuits in proportion to the root of the weights, which are the traffic unless they are given.

    With `least`, only the ports that those counts leave are dealt.
    """
    space = scorer.space
    weights = traffic(space)[first_members(space.link_class)] if weights is None else weights
    start = None if least is None else least[:-1].tolist()
    counts = np.array([*deal(space, weights.tolist(), CLAIMS["SqrtAlloc"], start), PLENTY])
    return Candidate(counts, scorer(counts))


def reweighted(scorer: Scorer | WorstCase, best: Candidate, allowance: Allowance) -> Candidate:
    """Deal again and again, weighing each link by the critical traffic that it has carried in the rounds so far."""
    weights = np.full(len(scorer.space.sizes), 1e-12)
    current = best
    stale = 0
    while stale < _PATIENCE and allowance.covers(scorer.tasks):
        load = scorer.criticality(current.counts) * current.counts[:-1] / scorer.space.sizes
        weights = 0.9 * weights + load / max(load.sum(), 1e-300)
        current = dealt(scorer, weights)
        stale = stale + 1
        if current.seconds < best.seconds * FASTER:
            best = current
            stale = 0
    return best


def climbed(
    scorer: Scorer | WorstCase, best: Candidate, bound: float, time_limit_seconds: float, allowance: Allowance
) -> Candidate:
    """Move circuits one at a time to the most critical links, for as long as that helps. Then wander at random among
    topologies that are no slower, since a gain often needs several moves."""
    rng = random.Random(0)
    space = scorer.space
    current = best.counts
    moves = _moves(scorer, current)
    stale = 0
    while best.seconds * FASTER > bound and allowance.covers(scorer.tasks):
        worth_tasks = _QUICK_TASKS + _TASKS_PER_SECOND_AND_GAP * time_limit_seconds * (best.seconds / bound - 1)
        if stale >= min(_WANDERING * len(space.sizes), worth_tasks / scorer.tasks):
            break
        stale += 1
        if (counts := next(moves, None)) is None:
            counts = _moved(space, current, rng.randrange(len(space.sizes)), rng.choice)
        if counts is not None and scorer.is_within(counts, best.seconds / FASTER):
            current = counts
            if scorer(counts) < best.seconds * FASTER:
                best = Candidate(counts, scorer(counts))
                moves = _moves(scorer, counts)
                stale = 0
    return best


def regrown(scorer: Scorer | WorstCase, lean: Ints, best: Candidate, seconds: float, allowance: Allowance) -> Candidate:
    """From counts below the best's, give circuits back to the links that keep the time above this."""
    counts = lean
    while allowance.covers(scorer.tasks):
        if scorer.is_within(counts, seconds):
            return Candidate(counts, scorer(counts))
        lacking = counts < best.counts
        late = lacking & np.append(scorer.holds_up(counts, seconds), False)
        if not late.any():
            break
        counts = counts + late
    return best


def trimmed(scorer: Scorer | WorstCase, best: Candidate, seconds: float, allowance: Allowance) -> Candidate:
    """Take circuits from the least critical links, many at once where that works, while the time stays within this."""
    least = np.array(scorer.space.least)
    kept = best.counts
    open_ = np.flatnonzero(kept[:-1] > least)
    while len(open_) and allowance.covers(scorer.tasks):
        groups = [open_[np.argsort(scorer.criticality(kept)[open_], kind="stable")]]
        open_ = open_[:0]
        while groups and allowance.covers(scorer.tasks):
            group = groups.pop()
            counts = kept.copy()
            counts[group] -= 1
            if scorer.is_within(counts, seconds):
                kept = counts
                open_ = np.append(open_, group[counts[group] > least[group]])
            elif len(group) > 1:
                groups += np.array_split(group, 2)[::-1]
    return Candidate(kept, scorer(kept))


def _moves(scorer: Scorer | WorstCase, counts: Ints) -> Iterator[Ints | None]:
    """One more circuit for each critical class, from the neighbours that miss it least."""
    critical = scorer.criticality(counts) / counts[:-1]
    for gainer in np.argsort(-critical).tolist():
        if critical[gainer] > 1e-3 * critical.max():
            yield _moved(scorer.space, counts, gainer, lambda givers: min(givers, key=critical.__getitem__))


def _moved(space: Space, counts: Ints, gainer: int, choose: Callable[[list[int]], int]) -> Ints | None:
    moved = counts.copy()
    moved[gainer] += 1
    for limit, _ in space.limits_of[gainer]:
        terms, most = space.limits[limit]
        while sum(moved[each] * links for each, links in terms) > most:
            givers = [each for each, _ in terms if each != gainer and moved[each] > space.least[each]]
            if not givers:
                return None
            moved[choose(givers)] -= 1
    return moved
