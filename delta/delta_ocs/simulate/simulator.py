"""The simulator's interface: times and rates of an iteration on a topology."""

from dataclasses import dataclass

import numpy as np

from delta_ocs.compiled import Floats, Ints
from delta_ocs.simulate import kernel
from delta_ocs.simulate.schedule import Schedule
from delta_ocs.workload.iteration import Iteration


@dataclass(frozen=True)
class Timeline:
    """When each task of an Iteration ran."""

    start: Floats
    end: Floats

    @property
    def iteration_seconds(self) -> float:
        return float(self.end[-1])


class Simulator:
    """Runs one Iteration on any topology that it holds for. A topology is the circuits of each of the job's links.

    Runs release the GIL, and may be made from several threads at once.
    """

    def __init__(self, iteration: Iteration) -> None:
        self.iteration = iteration
        roots = kernel.find_pools(iteration.uses, len(iteration.resource_link))
        _, pool, sizes = np.unique(roots, return_inverse=True, return_counts=True)
        self._contends = sizes[pool] > 1
        self._network = kernel.Network(
            iteration.channel, iteration.uses, iteration.load, pool, np.concatenate([[0], np.cumsum(sizes)])
        )

    def fair(self, circuits: Ints | Floats) -> Timeline:
        """The iteration under max-min fair sharing."""
        capacity = self.iteration.capacity(circuits)
        return self._run(capacity, np.where(self._contends, 0.0, self._rate_alone(capacity)))

    def fair_schedule(self, circuits: Ints) -> Schedule:
        """The rates of the iteration under max-min fair sharing."""
        given_rate = np.zeros(len(self._contends))
        *_, segments = kernel.run(
            self.iteration.dag, self._network, self.iteration.capacity(circuits), given_rate, True
        )
        task, start, end, rate = np.array(segments).reshape(-1, 4).T
        return Schedule.of_tasks(self.iteration, task.astype(np.int64), start, end, rate)

    def ideal(self) -> Timeline:
        """The iteration on a non-blocking network, limited by the NICs alone."""
        return self.fair(np.full(len(self.iteration.job.links), np.inf))

    def at_rate(self, rate: float) -> Timeline:
        """The iteration if every flow between blocks ran at this multiple of a NIC's speed."""
        return self._run(np.zeros(0), np.full(len(self._contends), rate))

    def _rate_alone(self, capacity: Floats) -> Floats:
        uses = self.iteration.uses
        rate: Floats = np.where(uses >= 0, capacity[uses] / self.iteration.load, 1.0).min(axis=1, initial=1.0)
        return rate

    def _run(self, capacity: Floats, given_rate: Floats) -> Timeline:
        start, end, _ = kernel.run(self.iteration.dag, self._network, capacity, given_rate, False)
        return Timeline(start, end)
