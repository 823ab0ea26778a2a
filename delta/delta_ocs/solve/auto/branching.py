"""Branch and bound over boxes of topologies.

The pipelines' counts are settled first. The links that carry only syncs then fall into parts that share no port and no
traffic, and each part is searched by itself. Only the relaxation prunes, since fair sharing is not quite monotone.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from delta_ocs.compiled import Ints
from delta_ocs.groups import connected
from delta_ocs.solve.auto.effort import Allowance
from delta_ocs.solve.auto.relaxation import PLENTY, Box, Relaxation

FASTER = 1 - 1e-10
"""A time is an improvement only if it is at most this share of the last."""


class Pruning(Protocol):
    """What branching needs of a Relaxation."""

    sizes: Ints
    pipelined: Ints

    @property
    def whole(self) -> Box: ...

    @property
    def cost(self) -> int: ...

    def tighten(self, box: Box, seconds: float, /) -> Box | None: ...


class Candidate(NamedTuple):
    """A topology, as a count for each variable, and its score."""

    counts: Ints
    seconds: float


@dataclass(frozen=True)
class Goal:
    """What a topology must meet. With `circuits`, fewer of those are better, and otherwise a shorter time."""

    seconds: float
    circuits: int | None = None
    tie_seconds: float = 0.0
    """The time that is enough for a topology with exactly `circuits`."""

    def allows(self, circuits: int) -> float:
        """The longest time accepted with so many circuits."""
        if self.circuits is None or circuits < self.circuits:
            return self.seconds
        return self.tie_seconds if circuits == self.circuits else -math.inf

    def beyond(self, circuits: int, seconds: float) -> "Goal":
        """The goal once a topology has met this one."""
        if self.circuits is None:
            return Goal(seconds * FASTER)
        return replace(self, circuits=circuits, tie_seconds=seconds * FASTER)


class Branching:
    """Searches until its allowance is used or it has opened so many boxes. `closed` says that it met neither."""

    def __init__(
        self,
        relaxation: Pruning,
        parts: list[Ints],
        score: Callable[[Ints], float],
        allowance: Allowance,
        boxes: float,
    ) -> None:
        self.relaxation = relaxation
        self.parts = list(parts)
        self.score = score
        self.allowance = allowance
        self.boxes = boxes
        self.closed = True

    def best(self, goal: Goal) -> Candidate | None:
        """The best topology that meets the goal."""
        found = None
        goals = [goal]
        for box in self._leaves(self.relaxation.whole, self.relaxation.pipelined, goals):
            if candidate := self._complete(box, goals[0]):
                found = candidate
                goals[0] = goals[0].beyond(self._circuits(candidate.counts), candidate.seconds)
        return found

    def _complete(self, box: Box, goal: Goal) -> Candidate | None:
        """The best counts for every part, now that the pipelines' are settled."""
        (least, most) = box
        seconds = 0.0
        pipelined = self.relaxation.pipelined
        for part in list(self.parts):
            found = None
            goals = [goal]
            for counts, _ in self._leaves((least, most), part, goals):
                alone = np.full_like(counts, PLENTY)
                alone[part] = counts[part]
                alone[pipelined] = counts[pipelined]
                circuits = self._circuits(counts)
                own = max(seconds, self.score(alone))
                if own <= goals[0].allows(circuits):
                    found = Candidate(counts, own)
                    goals[0] = goals[0].beyond(circuits, own)
                    if goal.circuits is None and own == seconds:
                        break
            if found is None:
                # The part that failed is the likeliest to fail next time.
                self.parts.sort(key=lambda other: other is not part)
                return None
            least[part] = most[part] = found.counts[part]
            seconds = found.seconds
        # Parts that are only nearly separable can take another time together.
        seconds = self.score(least) if len(self.parts) > 1 else seconds
        return Candidate(least, seconds) if seconds <= goal.allows(self._circuits(least)) else None

    def _leaves(self, box: Box, variables: Ints, goals: list[Goal]) -> Iterator[Box]:
        """The boxes in which these variables are settled and the goal, which the caller may raise, is within reach."""
        stack = [box]
        while stack:
            self.boxes -= 1
            if self.boxes < 0 or not self.allowance.covers(self.relaxation.cost):
                self.closed = False
                return
            box = stack.pop()
            goal = goals[0]
            seconds = goal.allows(self._circuits(box[0]))
            if seconds < 0 or not (tight := self.relaxation.tighten(box, seconds)):
                continue
            least, most = tight
            if goal.allows(self._circuits(least)) < seconds:
                stack.append(tight)
                continue
            widths = (most - least)[variables]
            if not widths.any():
                yield tight
                continue
            variable = variables[widths.argmax()]
            upper_least = least.copy()
            lower_most = most.copy()
            lower_most[variable] = (least[variable] + most[variable]) // 2
            upper_least[variable] = lower_most[variable] + 1
            halves = [(least, lower_most), (upper_least, most)]
            stack += halves if goal.circuits is None else halves[::-1]

    def _circuits(self, counts: Ints) -> int:
        return int(counts @ self.relaxation.sizes)


def parts_of(relaxation: Relaxation, *, separable: bool) -> list[Ints]:
    """The variables that pipelines do not depend on, in groups that no limit ties together. There is at least one."""
    free = set(range(len(relaxation.sizes) - 1)) - set(relaxation.pipelined.tolist())
    if not separable or relaxation.is_phased or not free:
        return [np.array(sorted(free), np.int64)]
    groups = connected(free, ([variable for variable, _ in terms if variable in free] for terms in relaxation.limits))
    return [np.array(group, np.int64) for group in groups]
