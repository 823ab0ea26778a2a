"""DELTA-Fast: the paper's genetic search over topologies (Algorithms 3, 5 and 6), scored by the simulator."""

import math
import os
import random
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass

from delta_ocs import clock
from delta_ocs.solve.concurrency import useful_circuits
from delta_ocs.solve.problem import ROUNDING
from delta_ocs.solve.space import Counts, Space

POPULATION = 64
ELITES = 4
TOURNAMENT = 3
STABLE_GENERATIONS = 200
"""The search ends when its best topology has not changed for this long, as in the paper."""

_THREADS = min(4, os.cpu_count() or 1)


@dataclass(frozen=True)
class Evolved:
    """The best topology of a run, and the work that it took."""

    counts: Counts
    generations: int
    simulations: int
    converged: bool


def evolve(space: Space, *, deadline: float, seed: int = 0) -> Evolved:
    """Algorithm 3. It looks for the best time first, and then for the fewest ports within the tolerance."""
    with ThreadPoolExecutor(_THREADS) as threads:
        search = _Search(space, random.Random(seed), threads, deadline)
        converged = search.run(0.0)
        if space.problem.slowdown_tolerance:
            converged = search.run(space.problem.slowdown_tolerance)
    return Evolved(search.population[0], search.generations, len(search.seconds), converged)


def random_topology(space: Space, useful: list[int], rng: random.Random) -> Counts:
    """Algorithm 5. Every link starts with one circuit, which is the paper's reserve for the links still to come."""
    counts = [1] * len(useful)
    spare = space.spare(counts)
    for link_class in rng.sample(range(len(counts)), len(counts)):
        counts[link_class] = rng.randint(1, min(useful[link_class], 1 + space.room(link_class, spare)))
        space.use(link_class, counts[link_class] - 1, spare)
    return tuple(counts)


def repair(space: Space, counts: list[int], useful: list[int], rng: random.Random) -> Counts:
    """Algorithm 6. It cannot fail, since a problem in which one circuit a link does not fit is refused."""
    counts = [max(1, min(count, most)) for count, most in zip(counts, useful)]
    spare = space.spare(counts)
    while broken := [limit for limit, left in enumerate(spare) if left < 0]:
        terms, _ = space.limits[rng.choice(broken)]
        link_class = rng.choice([link_class for link_class, _ in terms if counts[link_class] > 1])
        counts[link_class] -= 1
        space.use(link_class, -1, spare)
    return tuple(counts)


class _Search:
    def __init__(self, space: Space, rng: random.Random, threads: Executor, deadline: float) -> None:
        self.space = space
        self.rng = rng
        self.threads = threads
        self.deadline = deadline
        self.generations = 0
        # Algorithm 2 needs the time of some topology. This one is scored even when no time is left.
        first = random_topology(space, space.largest(), rng)
        self.best_seconds = space.simulator.fair(space.circuits(first)).iteration_seconds
        self.seconds = {first: self.best_seconds}
        self.useful = useful_circuits(space, space.problem.slowest_accepted(self.best_seconds), deadline)
        self.population = [first, *(random_topology(space, self.useful, rng) for _ in range(POPULATION - 1))]

    def run(self, tolerance: float) -> bool:
        """Evolve until the best topology is stable, and say whether it was before the deadline."""
        self._rank([*self.population, *self.seconds], tolerance)
        stable = 0
        while stable < STABLE_GENERATIONS:
            if clock.now() > self.deadline:
                return False
            best = self.population[0]
            self._rank([*self.population[:ELITES], *(self._child() for _ in range(POPULATION - ELITES))], tolerance)
            stable = stable + 1 if self.population[0] == best else 0
            self.generations += 1
        return True

    def _child(self) -> Counts:
        rng = self.rng
        size = len(self.population)
        # The population is ranked, so a tournament's winner is its lowest position.
        parents = [self.population[int(size * min(rng.random() for _ in range(TOURNAMENT)))] for _ in range(2)]
        counts = [one if rng.random() < 0.5 else other for one, other in zip(*parents)]
        while rng.random() < 0.6:
            link_class = rng.randrange(len(counts))
            if rng.random() < 0.8:
                counts[link_class] += rng.choice((-1, 1))
            else:
                counts[link_class] = rng.randint(1, self.useful[link_class])
        return repair(self.space, counts, self.useful, rng)

    def _rank(self, topologies: list[Counts], tolerance: float) -> None:
        """Make these the population, best first. Ports decide among those that are fast enough."""
        distinct = list(dict.fromkeys(topologies))
        new = [counts for counts in distinct if counts not in self.seconds]
        shares = [new[thread::_THREADS] for thread in range(min(_THREADS, len(new)))]
        for scores in self.threads.map(self._score, shares):
            self.seconds.update(scores)
            self.best_seconds = min([self.best_seconds, *scores.values()])
        enough = self.best_seconds * (1 + tolerance + ROUNDING)

        def fitness(counts: Counts) -> tuple[float, int, float]:
            seconds = self.seconds.get(counts, math.inf)
            return max(seconds, enough), self.space.ports(counts), seconds

        self.population = sorted(distinct, key=fitness)[:POPULATION]

    def _score(self, topologies: list[Counts]) -> dict[Counts, float]:
        return {
            counts: self.space.simulator.fair(self.space.circuits(counts)).iteration_seconds
            for counts in topologies
            if clock.now() <= self.deadline
        }
