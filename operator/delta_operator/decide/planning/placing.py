"""Choosing among a job's possible placements, by planning each."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import chain

from delta_ocs import Plan, PlanningError, Problem
from delta_ocs.fabric import placement as layouts
from delta_ocs.fabric.ports import count_ports
from delta_ocs.solve.problem import ROUNDING
from delta_operator.api.job_spec import JobSpec, Placement
from delta_operator.decide.planning.candidates import as_placements, connectable, demand_of, problem_at, problem_now
from delta_operator.decide.planning.requests import best_plan, side_limit
from delta_operator.decide.planning.work import NotReady, Runner, WorkFailed
from delta_operator.decide.state.layout import Layout
from delta_operator.decide.state.wiring import Wiring


def choose(run: Runner, spec: JobSpec, wiring: Wiring, candidates: list[Placement]) -> Placement:
    """The fastest, then the one with the fewest ports, in the order of its blocks that can borrow to most effect."""
    if len(candidates) == 1 and not problem_at(spec, candidates[0], wiring.layout).job.links:
        return candidates[0]
    straight = plan_each(run, spec, wiring, candidates)
    plans = straight | _counter_rotating(run, spec, wiring, straight)
    best = best_of(spec, wiring.layout, plans)
    plan = plans[best]
    if wiring.layout.spec.lending.enabled and plan.iteration_seconds > plan.ideal_seconds * (1 + ROUNDING):
        with suppress(PlanningError, WorkFailed):
            return _best_order(run, spec, wiring, best, plan)
    return best


def plan_each(run: Runner, spec: JobSpec, wiring: Wiring, candidates: list[Placement]) -> dict[Placement, Plan]:
    """A quick plan for each, on the ports that are idle now."""
    problems = {placement: problem_now(spec, placement, wiring) for placement in candidates}
    return _plans(run, problems, side_limit(spec, wiring.layout))


def best_of(spec: JobSpec, layout: Layout, plans: Mapping[Placement, Plan]) -> Placement:
    """Of those within the job's tolerance of the fastest, the one with the fewest ports."""
    enough = _slowest_accepted(spec, layout, plans)
    return min((each for each in plans if plans[each].iteration_seconds <= enough), key=lambda each: plans[each].ports)


def _slowest_accepted(spec: JobSpec, layout: Layout, plans: Mapping[Placement, Plan]) -> float:
    fastest = min(plans, key=lambda each: plans[each].iteration_seconds)
    return problem_at(spec, fastest, layout).slowest_accepted(plans[fastest].iteration_seconds)


def _counter_rotating(
    run: Runner, spec: JobSpec, wiring: Wiring, straight: Mapping[Placement, Plan]
) -> dict[Placement, Plan]:
    """Plans for the counter-rotating forms of these placements.

    Such a form only adds hops, so it is not tried where the straight one would lose even on an ideal network. Nor
    is it for wide groups, whose replicas it would make all differ, at many times the cost of each simulation.
    """
    if spec.ring != "OneWay":
        return {}
    enough = _slowest_accepted(spec, wiring.layout, straight)
    turned = []
    for placement, plan in straight.items():
        job = problem_at(spec, placement, wiring.layout).job
        if plan.ideal_seconds <= enough and not job.has_wide_groups:
            turned += as_placements(layouts.counter_rotations(job.placement, demand_of(spec, wiring.layout)))
    try:
        turned = connectable(run, spec, wiring, turned)
        return plan_each(run, spec, wiring, turned) if turned else {}
    except (PlanningError, WorkFailed):
        return {}


def _best_order(run: Runner, spec: JobSpec, wiring: Wiring, best: Placement, plan: Plan) -> Placement:
    """Blocks may trade parts only where that leaves every part the ports that the plan gives it."""
    job = problem_at(spec, best, wiring.layout).job
    used = count_ports(plan.circuits)
    idle = {block: len(wiring.idle(block)) for block in job.gpus_by_block}
    orders = {}
    for placement in connectable(run, spec, wiring, as_placements(layouts.orders(job.placement, idle))):
        problem = problem_now(spec, placement, wiring)
        part = dict(zip(chain(*problem.job.placement), chain(*job.placement)))
        if all(ports >= used[part[block]] for block, ports in problem.ports):
            orders[placement] = replace(problem, ports=tuple(idle.items()), slowdown_tolerance=0.0)
    if len(orders) < 2:
        return best
    with_loans = _plans(run, orders, side_limit(spec, wiring.layout))
    least = min(each.iteration_seconds for each in with_loans.values())
    return next(each for each in with_loans if with_loans[each].iteration_seconds <= least * (1 + ROUNDING))


def _plans(run: Runner, problems: Mapping[Placement, Problem], limit: float) -> dict[Placement, Plan]:
    """All are asked for at once, at the job's own times. One that cannot be planned drops out, unless all do."""
    plans = {}
    waiting = False
    error: Exception = PlanningError()
    for placement, problem in problems.items():
        try:
            plans[placement] = best_plan(run, replace(problem, uncertainty=0.0), "Auto", limit)
        except NotReady:
            waiting = True
        except (PlanningError, WorkFailed) as failure:
            error = failure
    if waiting or not plans:
        raise NotReady if waiting else error
    return plans
