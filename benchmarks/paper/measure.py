"""Makes one plan and measures it."""

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path

from benchmarks.paper.experiments import Point
from benchmarks.workloads import workload
from delta_ocs import Problem, clock, plan
from delta_ocs.simulate.check import check
from delta_ocs.simulate.rates import Rate, rates_of
from delta_ocs.simulate.schedule import Segment
from delta_ocs.simulate.timetable import Timetable
from delta_ocs.solve.milp.search import optimize
from delta_ocs.solve.planner import schedule_on
from delta_ocs.solve.problem import normalized_communication_time
from delta_ocs.solve.space import Space
from delta_ocs.workload.iteration import Workload
from delta_ocs.workload.job import Link


@dataclass(frozen=True, kw_only=True)
class Result:
    """The figures of one plan."""

    solve_seconds: float
    summary: str
    nct: float
    path_nct: float
    """The paper's NCT, along the critical path."""
    slowdown: float
    """The share by which the iteration is longer than on a non-blocking network."""
    port_ratio: float
    syncs: tuple[list[Segment], ...]
    """From each stage in the first block to its ring neighbours. Segments that overlap add up."""

    @property
    def cut_short(self) -> bool:
        return "reached its time limit" in self.summary

    @property
    def too_large(self) -> bool:
        """Whether the planner gave up building the model."""
        return "The model " in self.summary


def cached(point: Point, limit_seconds: float, folder: Path) -> Result:
    """The point's result from the folder, where it is saved once measured."""
    limit = f", {limit_seconds:g} s" if point.algorithm in ("Topo", "Joint") else ""
    path = folder / f"{point}{limit}.json".replace(", ", "_").replace(" ", "-")
    if not path.exists():
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps(asdict(measure(point, limit_seconds))), encoding="utf-8")
        partial.replace(path)
    return Result(**json.loads(path.read_text(encoding="utf-8")))


def measure(point: Point, limit_seconds: float) -> Result:
    problem = workload(
        point.workload,
        port_gbps=point.port_gbps,
        sequence_length=point.sequence_length,
        micro_batches=point.micro_batches,
        rate_control=point.algorithm == "Joint",
        ring=point.ring,
    )
    job, started = problem.job, clock.now()
    circuits, rates, summary = _solve(problem, point, limit_seconds)
    solve_seconds = clock.now() - started
    space = Space(problem, Workload(job))
    planned = Timetable(space.workload, schedule_on(space.workload, circuits, rates))
    # A circuit for every GPU of the job on every link leaves only the NICs as limits.
    non_blocking = dict.fromkeys(circuits, sum(job.gpus_by_block.values()))
    ideal = Timetable(space.workload, schedule_on(space.workload, non_blocking, None))
    schedule = planned.schedule.by_transfer(job, space.workload.channels)
    nct = normalized_communication_time(
        planned.iteration_seconds,
        ideal_seconds=ideal.iteration_seconds,
        compute_seconds=space.simulator.at_rate(math.inf).iteration_seconds,
    )
    assert nct is not None
    blocks = job.placement[0]
    neighbours = [step % len(job.placement) for step in job.ring_steps[: len(job.placement) - 1]]
    return Result(
        solve_seconds=solve_seconds,
        summary=summary,
        nct=nct,
        path_nct=_transfer_seconds(planned) / _transfer_seconds(ideal),
        slowdown=planned.iteration_seconds / ideal.iteration_seconds - 1,
        port_ratio=2 * sum(circuits.values()) / sum(ports for _, ports in problem.ports),
        syncs=tuple(
            [segment for to in neighbours for segment in schedule[f"sync/r0/s{stage}/r{to}"]]
            for stage in range(blocks.count(blocks[0]))
        ),
    )


def _transfer_seconds(timetable: Timetable) -> float:
    """The paper's figure of merit: the time that the critical path spends in transfers between blocks."""
    return sum(span.seconds for span in timetable.critical_path if span.link)


def _solve(
    problem: Problem, point: Point, limit_seconds: float
) -> tuple[dict[Link, int], tuple[Rate, ...] | None, str]:
    if point.variant == point.algorithm:
        limit = {"time_limit_seconds": limit_seconds} if point.algorithm in ("Topo", "Joint") else {}
        made = plan(problem, point.algorithm, **limit)
        return made.circuits, made.rates, made.summary
    space = Space(problem, Workload(problem.job)).alternating()
    deadline = clock.now() + limit_seconds
    found = optimize(
        space,
        rate_control=problem.rate_control,
        deadline=deadline,
        hot_start=point.hot_start,
        one_grid=point.one_grid,
        prune=point.prune,
    )
    rates = None
    if found.schedule is not None:
        rates = rates_of(space.workload, found.schedule, check(space.workload, found.circuits, found.schedule).ready)
    return dict(zip(problem.job.links, found.circuits.tolist())), rates, found.summary
