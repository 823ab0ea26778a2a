"""Rates that overload no link, however far within their uncertainty the compute times are off.

Rates count from when a transfer is ready, so other compute times move transfers against each other. Rates that hand a
link from one to the next would then overlap. Here a transfer's rate never rises, and it steps down for another at the
soonest that the other can start. A link is then fullest as a transfer starts, and a linear program keeps those moments
within its capacity.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from delta_ocs.compiled import Flags, Floats, Ints
from delta_ocs.simulate.schedule import Schedule
from delta_ocs.simulate.simulator import Simulator
from delta_ocs.simulate.windows import heads, tails
from delta_ocs.solve.auto.head_starts import HeadStarts
from delta_ocs.solve.linear import Program, solve_with_highs
from delta_ocs.solve.problem import ROUNDING
from delta_ocs.solve.space import Space
from delta_ocs.workload.channels import GATHER, SYNC
from delta_ocs.workload.dag import Dag
from delta_ocs.workload.symmetry import first_members

_BISECTIONS = 8
_MAX_PAIRS = 20_000
"""Of transfers that share a link or a NIC."""
_MAX_SAMPLES = 16
_MAX_SAMPLED_TASKS = 500_000
"""In all the DAGs that are built for compute times between the cases."""
_SPARE = 1 + 1e-7
"""A program plans this multiple of the bytes, so that its own rounding leaves none unsent."""


class SafeRates(NamedTuple):
    """A schedule at the job's own times, and the time of an iteration that follows its rates in each case."""

    schedule: Schedule
    seconds: list[float]


class _Steps(NamedTuple):
    """A transfer's rates, each from its start until the next. They count from when it is ready."""

    starts: Floats
    rates: Floats

    def until_sent(self, seconds: float) -> Floats:
        """Rows of (start, end, rate) that send what takes so long at full speed."""
        rows = []
        for start, end, rate in zip(self.starts, [*self.starts[1:], math.inf], self.rates):
            if rate > 0 and seconds > 0:
                length = min(end - start, seconds / rate)
                rows.append((start, start + length, rate))
                seconds = 0.0 if length < end - start else seconds - length * rate
        return np.array(rows)


def safe_rates(spaces: Sequence[Space], best_seconds: Sequence[float], circuits: Ints) -> SafeRates | None:
    """There is a space for each of the problem's compute scales, so the first has the job's own times.

    None if such rates would lose more than fair sharing, or if anything contends but whole syncs and closing gathers.
    """
    cases = [space.simulator_for(circuits) for space in spaces]
    iteration = cases[0].iteration
    leaders = first_members(iteration.classes.channel)
    kind = iteration.channels.kind[leaders]
    is_closing = (kind == GATHER) & iteration.job.gathers_after_step
    is_whole = iteration.channels.transfers[leaders] == 1
    is_sending = iteration.channels.transfer_bytes[leaders] > 0
    phases = [_users_of_full_resources(cases[0], circuits, is_sending & own) for own in (~is_closing, is_closing)]
    for users in phases:
        contending = np.unique([channel for channels in users.values() for channel in channels]).astype(np.int64)
        can_plan = (is_whole & ((kind == SYNC) | is_closing))[contending].all()
        if not can_plan or sum(len(channels) ** 2 for channels in users.values()) > _MAX_PAIRS:
            return None

    fair = max(case.fair(circuits).iteration_seconds / best for case, best in zip(cases, best_seconds))
    planning = _Planning(spaces[0], [case.whole for case in cases], np.array(best_seconds), circuits)
    for users in phases:
        if users and not planning.share_out(users, fair * (1 + ROUNDING)):
            return None
    return planning.result()


def _users_of_full_resources(simulator: Simulator, circuits: Ints, channels: Flags) -> dict[int, dict[int, float]]:
    """For each link or NIC that could not carry these channels all at once, their loads on it."""
    iteration = simulator.iteration
    capacity = iteration.capacity(circuits)
    alone = simulator.rate_alone(capacity)
    users: defaultdict[int, dict[int, float]] = defaultdict(dict)
    for channel in np.flatnonzero(channels).tolist():
        for resource, load in zip(iteration.uses[channel].tolist(), iteration.load[channel].tolist()):
            if resource >= 0:
                users[resource][channel] = load
    return {
        resource: loads
        for resource, loads in users.items()
        if sum(load * alone[channel] for channel, load in loads.items()) > capacity[resource] * (1 + ROUNDING)
    }


class _Planning:
    """Every transfer starts out at the rate that it would have alone."""

    def __init__(self, space: Space, cases: Sequence[Simulator], best_seconds: Floats, circuits: Ints) -> None:
        self._space = space
        self._circuits = circuits
        self._simulator = cases[0]
        self._iteration = cases[0].iteration
        self._dags = [case.iteration.dag for case in cases]
        self._best_seconds = best_seconds
        self._capacity = self._iteration.capacity(circuits)
        self._alone = cases[0].rate_alone(self._capacity)
        self._task_rate = np.append(self._alone, 1.0)[self._iteration.channel]
        self._planned: dict[int, Floats] = {}
        self._took = np.array([self._lengths(dag) for dag in self._dags])

    def share_out(self, users: dict[int, dict[int, float]], worst_ratio: float) -> bool:
        """Plan these channels for the least worst ratio to the best times. False if that is above this one."""
        by_channel = self._iteration.tasks_by_channel()
        task = {channel: int(by_channel[channel][0]) for loads in users.values() for channel in loads}
        ready = np.array([heads(dag, took) for dag, took in zip(self._dags, self._took)])
        around = ready + np.array([tails(dag, took) for dag, took in zip(self._dags, self._took)])
        sharing = _Sharing(users, list(task), self._head_starts(ready, list(task.values())), self._capacity)
        work = {channel: self._iteration.dag.seconds[own] for channel, own in task.items()}

        def attempt(ratio: float) -> dict[int, _Steps] | None:
            allowed = {channel: (ratio * self._best_seconds - around[:, own]).min() for channel, own in task.items()}
            return sharing.rates(work, allowed, self._alone)

        steps = attempt(worst_ratio)
        if steps is None:
            return False
        too_low = float((ready[:, -1] / self._best_seconds).max())
        for _ in range(_BISECTIONS):
            middle = (too_low + worst_ratio) / 2
            if faster := attempt(middle):
                steps = faster
                worst_ratio = middle
            else:
                too_low = middle
        for channel, own in task.items():
            self._planned[own] = steps[channel].until_sent(work[channel])
            self._took[:, own] = self._planned[own][-1, 1]
        return True

    def result(self) -> SafeRates:
        ready = [heads(dag, took) for dag, took in zip(self._dags, self._took)]
        alone = np.setdiff1d(np.flatnonzero(self._iteration.channel >= 0), list(self._planned))
        start = ready[0][alone]
        stretches = [np.stack([alone, start, start + self._took[0, alone], self._task_rate[alone]], axis=1)]
        for task, rows in self._planned.items():
            stretches.append(np.column_stack([np.full(len(rows), task), rows[:, :2] + ready[0][task], rows[:, 2]]))
        return SafeRates(self._simulator.schedule(np.concatenate(stretches)), [float(each[-1]) for each in ready])

    def _lengths(self, dag: Dag) -> Floats:
        """How long each task takes, with the rates that are planned so far."""
        seconds: Floats = dag.seconds / self._task_rate
        for task, rows in self._planned.items():
            seconds[task] = rows[-1, 1]
        return seconds

    def _head_starts(self, ready: Floats, tasks: list[int]) -> HeadStarts:
        """Those among these tasks. `ready` has every task's time in each case."""

        def ready_at(scale: float) -> Floats:
            dag = self._space.scaled(scale).simulator_for(self._circuits).whole.iteration.dag
            return heads(dag, self._lengths(dag))[tasks]

        samples = dict(zip(self._space.problem.compute_scales, ready[:, tasks]))
        return HeadStarts(samples, ready_at, min(_MAX_SAMPLES, _MAX_SAMPLED_TASKS // self._iteration.tasks))


class _Sharing:
    """The moments at which some links and NICs are fullest. `head_starts` are among `channels`, by their places."""

    def __init__(
        self, users: dict[int, dict[int, float]], channels: list[int], head_starts: HeadStarts, capacity: Floats
    ) -> None:
        place = {channel: index for index, channel in enumerate(channels)}
        self._moments: list[tuple[float, list[tuple[int, float, float]]]] = []
        """A capacity, and each channel that may be running then: its load, and how long it has run at least."""
        starts: defaultdict[int, set[float]] = defaultdict(set)
        for resource, loads in users.items():
            for newcomer in loads:
                running = []
                for channel, load in loads.items():
                    is_always_later = head_starts.least(place[newcomer], place[channel]) > 0
                    if not is_always_later:
                        head_start = max(head_starts.least(place[channel], place[newcomer]), 0.0)
                        running.append((channel, load, head_start))
                        starts[channel].add(head_start)
                self._moments.append((float(capacity[resource]), running))
        self._starts = {channel: sorted(own) for channel, own in starts.items()}

    def rates(self, work: dict[int, float], allowed: dict[int, float], alone: Floats) -> dict[int, _Steps] | None:
        """Rates that send each channel's work within its allowed seconds, and as soon as they can."""
        program = Program()
        variable: dict[tuple[int, float], int] = {}
        for channel, starts in self._starts.items():
            lengths = np.diff(np.minimum([*starts, math.inf], allowed[channel])) / work[channel]
            own = [program.variable(upper=alone[channel], cost=-length) for length in lengths]
            program.row(zip(own, lengths), lower=_SPARE)
            for earlier, later in pairwise(own):
                program.row([(earlier, 1.0), (later, -1.0)], lower=0.0)
            variable.update(zip([(channel, start) for start in starts], own))
        for capacity, running in self._moments:
            program.row([(variable[channel, since], load) for channel, load, since in running], upper=capacity)
        values = solve_with_highs(program, math.inf).values
        if values is None:
            return None
        return {
            channel: _Steps(np.array(starts), values[[variable[channel, start] for start in starts]])
            for channel, starts in self._starts.items()
        }
