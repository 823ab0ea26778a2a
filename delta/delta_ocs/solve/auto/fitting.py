"""The least score that the relaxation allows, and the counts that it needs, for spaces too large to branch over.

Once the pipelines' counts are settled, the relaxation says what every ring needs. So the search is over the pipelines
that hold the others up, and then over the few cuts that several links can serve. A shortage of ports is local to a few
blocks, so it turns first to the variables that met one last (conflict ordering), and does not try again all that it
decided in between.
"""

from collections import Counter
from typing import NamedTuple, Protocol

from delta_ocs.compiled import Ints
from delta_ocs.solve.auto.branching import FASTER, Pruning
from delta_ocs.solve.auto.effort import Allowance
from delta_ocs.solve.auto.relaxation import Box

_PRECISION = 1e-4
"""Bisection ends when the scores that are in doubt differ by this share."""
_BOXES_PER_VARIABLE = 4
"""For one target score. Most take less than one."""
_MAX_UNDECIDED = 2
"""Targets at which the search may run out of boxes."""


class Lagging(Pruning, Protocol):
    """What fitting needs of a Relaxation."""

    def bound(self, counts: Ints, /) -> float: ...

    def laggards(self, box: Box, /) -> list[int]: ...

    def shortfalls(self, box: Box, score: float, /) -> list[int]: ...


class Fit(NamedTuple):
    """Counts that keep the limits, if any were found, and a score that no topology in the space beats."""

    least: Ints | None
    bound: float


def fit(relaxation: Lagging, bound: float, known: float, allowance: Allowance) -> Fit:
    """Bisect between a lower bound and the score of some topology."""
    search = _Search(relaxation, relaxation.whole, allowance)
    least = None
    low = bound
    high = known
    while low < high * FASTER and search.undecided < _MAX_UNDECIDED:
        is_last = high - low < _PRECISION * high
        target = high * FASTER if is_last else (low + high) / 2
        undecided = search.undecided
        if box := search.settled(target):
            least = box[0]
            high = min(target, relaxation.bound(least))
        else:
            low = target
            if search.undecided == undecided:
                bound = target
        if is_last:
            break
    return Fit(least, bound)


def leanest(relaxation: Lagging, known: Ints, most: Ints, score: float, allowance: Allowance) -> Ints | None:
    """Few circuits, within `most`, that the relaxation allows at this score. The `known` counts have that score.

    It starts with the slowest pipelines that will do, and speeds them up for as long as the rings may save more.
    """
    floor = relaxation.whole[0]
    pipelined = relaxation.pipelined
    settled = _Search(relaxation, (floor, known), allowance).settled(score)
    if settled is None:
        return None
    best = settled[0]
    least = floor.copy()
    least[pipelined] = best[pipelined]
    while allowance.covers(relaxation.cost):
        box = relaxation.tighten((least, most), score)
        if box is None or box[0] @ relaxation.sizes >= best @ relaxation.sizes:
            break
        held = relaxation.tighten(_held(box, pipelined), score)
        if held and held[0] @ relaxation.sizes < best @ relaxation.sizes:
            best = held[0]
        laggards = relaxation.laggards(box)
        if not laggards:
            break
        least, most = box
        least[laggards[0]] += 1
    return best


class _Search:
    """Keeps what it learns from one target to the next. A target is never above one that was met."""

    def __init__(self, relaxation: Lagging, root: Box, allowance: Allowance) -> None:
        self._relaxation = relaxation
        self._allowance = allowance
        self._root = root
        """It holds every topology that meets the last target that was met."""
        self._last_conflict = Counter[int]()
        self._conflicts = 0
        self.undecided = 0
        """The targets that were neither met nor ruled out."""

    def settled(self, target: float) -> Box | None:
        """A box whose least counts meet the target in the relaxation."""
        relaxation = self._relaxation
        root = self._root
        stack: list[tuple[Box, int | None]] = [(root, None)]
        boxes = _BOXES_PER_VARIABLE * len(relaxation.sizes)
        while stack:
            boxes -= 1
            if boxes < 0 or not self._allowance.covers(relaxation.cost):
                self.undecided += 1
                return None
            box, raised = stack.pop()
            tight = relaxation.tighten(box, target)
            if tight is None:
                if raised is not None:
                    self._conflicts += 1
                    self._last_conflict[raised] = self._conflicts
                continue
            if not stack:
                root = tight
            slowest = relaxation.tighten(_held(tight, relaxation.pipelined), target)
            if slowest is None:
                least = tight[0]
                wanting = relaxation.laggards(tight) or _open(tight, relaxation.pipelined)
            else:
                least = slowest[0]
                wanting = relaxation.shortfalls(slowest, target)
                if not wanting:
                    self._root = root
                    return slowest
            if wanting:
                variable = max(wanting, key=self._last_conflict.__getitem__)
                lower, upper = _halves(tight, variable, least[variable])
                stack += [(upper, variable), (lower, None)]
        return None


def _held(box: Box, variables: Ints) -> Box:
    """The part of a box in which these variables have their least."""
    most = box[1].copy()
    most[variables] = box[0][variables]
    return box[0], most


def _halves(box: Box, variable: int, count: int) -> tuple[Box, Box]:
    """The parts of a box in which a variable has at most this count, and more."""
    lower_most = box[1].copy()
    lower_most[variable] = count
    upper_least = box[0].copy()
    upper_least[variable] = count + 1
    return (box[0], lower_most), (upper_least, box[1])


def _open(box: Box, variables: Ints) -> list[int]:
    return [variable for variable in variables.tolist() if box[0][variable] < box[1][variable]]
