"""Scoring a topology by its worst loss, over several speeds at which the job may really compute."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from delta_ocs.compiled import Flags, Floats, Ints
from delta_ocs.solve.auto.relaxation import Box, Relaxation
from delta_ocs.solve.auto.scoring import Scorer
from delta_ocs.solve.space import Space

_PRUNING_CASES = 3
"""The job's own times and both ends of their range come first. The cases between would rule out little more."""


class WorstCase:
    """Stands in for a Scorer. A score is the largest ratio of a topology's time to the best time, over the cases.

    Each case is a Scorer for the same classes of links and other compute times. They share circuits fairly, since
    rates that are planned for one case can overload a link in another.
    """

    def __init__(self, cases: Sequence[Scorer], best_seconds: Sequence[float]) -> None:
        self._cases = cases
        self._best_seconds = best_seconds
        self._strictest_first = list(zip(cases, best_seconds))
        self.space = cases[0].space
        self.relaxation = _EveryRelaxation([case.relaxation for case in cases[:_PRUNING_CASES]], best_seconds)
        self.nearly_separable = cases[0].nearly_separable
        self.tasks = sum(case.tasks for case in cases)

    def __call__(self, counts: Ints) -> float:
        return max(self._ratios(counts))

    def is_within(self, counts: Ints, ratio: float) -> bool:
        """Whether the score is at most this. The first case that fails settles it, and goes first next time."""
        for index, (case, best_seconds) in enumerate(self._strictest_first):
            if not case.is_within(counts, ratio * best_seconds):
                self._strictest_first.insert(0, self._strictest_first.pop(index))
                return False
        return True

    @property
    def parts(self) -> list[Ints]:
        return self._cases[0].parts

    @property
    def exact(self) -> bool:
        return self._cases[0].exact

    @property
    def is_split(self) -> bool:
        return self._cases[0].is_split

    def split(self) -> None:
        for case in self._cases:
            case.split()

    def over(self, space: Space) -> "WorstCase":
        """The same cases, with the classes of another space."""
        return WorstCase([case.over(space) for case in self._cases], self._best_seconds)

    def score_of(self, circuits: Ints) -> float:
        """For any topology, in this space or not."""
        return max(case.score_of(circuits) / best for case, best in zip(self._cases, self._best_seconds))

    def criticality(self, counts: Ints) -> Floats:
        """That of the case in which the topology loses most."""
        return self._cases[int(np.argmax(self._ratios(counts)))].criticality(counts)

    def holds_up(self, counts: Ints, ratio: float) -> Flags:
        """In the case that was last found to be over the ratio."""
        case, best_seconds = self._strictest_first[0]
        return case.holds_up(counts, ratio * best_seconds)

    def _ratios(self, counts: Ints) -> list[float]:
        return [case(counts) / best for case, best in zip(self._cases, self._best_seconds)]


class _EveryRelaxation:
    """Rules out a topology that any one case's relaxation does."""

    def __init__(self, relaxations: Sequence[Relaxation], best_seconds: Sequence[float]) -> None:
        self._each = list(zip(relaxations, best_seconds))
        self.sizes = relaxations[0].sizes
        self.pipelined = relaxations[0].pipelined
        self.whole = relaxations[0].whole

    @cached_property
    def cost(self) -> int:
        return sum(relaxation.cost for relaxation, _ in self._each)

    def bound(self, counts: Ints, /) -> float:
        return max(relaxation.bound(counts) / best_seconds for relaxation, best_seconds in self._each)

    def laggards(self, box: Box, /) -> list[int]:
        """Those of the case that last ruled out a box."""
        return self._each[0][0].laggards(box)

    def shortfalls(self, box: Box, ratio: float, /) -> list[int]:
        variables = []
        for relaxation, best_seconds in self._each:
            variables += relaxation.shortfalls(box, ratio * best_seconds)
        return variables

    def tighten(self, box: Box, ratio: float, /) -> Box | None:
        """One pass over the cases. Branching tightens the box again each time that it halves it."""
        for index, (relaxation, best_seconds) in enumerate(self._each):
            tight = relaxation.tighten(box, ratio * best_seconds)
            if tight is None:
                # The case that ruled this box out is the likeliest to rule out the next.
                self._each.insert(0, self._each.pop(index))
                return None
            box = tight
        return box
