"""Keeping an admitted job's predicted times and rates true, on the circuits that it has."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from delta_ocs import Job, Plan, PlanningError
from delta_ocs.fabric.ports import count_links
from delta_ocs.solve.problem import ROUNDING, BestTime
from delta_ocs.workload.job import Link
from delta_operator.api.allocation import KeptFrom, Search
from delta_operator.api.units import duration_text
from delta_operator.decide.planning.candidates import problem_at
from delta_operator.decide.planning.requests import best_plan, plan_on, side_limit
from delta_operator.decide.planning.work import MAX_WAITING, NotReady, Runner, WorkFailed, on_behalf_of
from delta_operator.decide.state.allocation import Allocation
from delta_operator.decide.state.books import Books
from delta_operator.decide.state.layout import Layout
from delta_operator.decide.state.records import best_times_of, blank_search, guarantee_of, holding_of, rates_fit, voided
from delta_operator.decide.state.wiring import Wiring


def renew_predictions(books: Books, wiring: Wiring, run: Runner) -> None:
    """Work out the jobs' guaranteed figures anew, after a change of circuits, port speed, rate control or model.

    A job keeps its loans, which lending then times again.
    """
    waiting = 0
    for uid in books.holders():
        try:
            allocation = wiring.ledger.allocations[uid]
            _predict(allocation, wiring, on_behalf_of(allocation.spec.job.namespace, run))
        except NotReady:
            waiting += 1
        except (WorkFailed, PlanningError):
            continue  # The job runs on without new figures.
        if waiting == MAX_WAITING:
            return


def _predict(allocation: Allocation, wiring: Wiring, run: Runner) -> None:
    fabric = wiring.layout.spec
    if allocation.cut_links:
        return
    if allocation.spec.port_gbps != fabric.port_gbps:
        search = voided(allocation.spec.search, "OtherPortSpeed")
        allocation = allocation.changed(
            port_gbps=fabric.port_gbps, search=search, guaranteed=holding_of(None, allocation.circuits)
        )
    has_void_rates = allocation.has_rates and not fabric.rate_control
    if allocation.spec.guaranteed.iteration_seconds is not None and not has_void_rates:
        return
    rate_control = fabric.rate_control and allocation.can_use_rates
    if kept_from := allocation.spec.search.kept_from:
        search = _search_afresh(run, allocation, kept_from, wiring.layout, rate_control=rate_control)
        allocation = allocation.changed(search=search)
    plan = prediction_for(run, allocation, rate_control=rate_control)
    wiring.ledger.set_loans(with_prediction(allocation, plan), allocation.loans, None)


def prediction_for(run: Runner, allocation: Allocation, *, rate_control: bool) -> Plan:
    """The job's figures on its guaranteed circuits."""
    circuits = count_links(allocation.circuits)
    uncertainty = allocation.uncertainty
    return prediction_on(run, allocation.job, circuits, uncertainty, allocation.best_times, rate_control=rate_control)


def prediction_on(
    run: Runner,
    job: Job,
    circuits: Mapping[Link, int],
    uncertainty: float,
    best_times: tuple[BestTime, ...] = (),
    *,
    rate_control: bool,
) -> Plan:
    """The job's figures on just these circuits. They are for fair sharing if its rates are too many to publish."""
    predict = partial(plan_on, run, job, circuits, circuits, uncertainty=uncertainty, best_times=best_times)
    plan = predict(rate_control=rate_control)
    return plan if rates_fit(plan) else predict(rate_control=False)


def with_prediction(allocation: Allocation, plan: Plan) -> Allocation:
    """The job with this plan's figures for its guaranteed circuits. A bound that the plan beats is dropped."""
    search = allocation.spec.search
    bound = search.lower_bound_seconds
    if bound and plan.iteration_seconds < bound * (1 - ROUNDING):
        bound = None
    missed = search.unbuildable_seconds
    figures = {
        "unbuildable_seconds": missed if missed and plan.iteration_seconds > missed * (1 + ROUNDING) else None,
        "ideal_seconds": plan.ideal_seconds,
        "compute_seconds": plan.compute_seconds,
        "lower_bound_seconds": bound and min(bound, plan.iteration_seconds),
    }
    return allocation.changed(
        guaranteed=guarantee_of(plan, allocation.circuits, search), search=search.model_copy(update=figures)
    )


def _search_afresh(
    run: Runner, allocation: Allocation, kept_from: KeptFrom, layout: Layout, *, rate_control: bool
) -> Search:
    """Searches the job's entitlement again, only to tell how far its kept circuits are from the best."""
    search = blank_search(kept_from, allocation.spec.search.entitled_ports)
    if not allocation.job.links:
        return search
    spec = allocation.spec.admitted_spec
    try:
        problem = problem_at(spec, allocation.placement, layout)
        problem = replace(problem, rate_control=rate_control, uncertainty=allocation.uncertainty)
        fresh = best_plan(run, problem, "Auto", side_limit(spec, layout))
    except (WorkFailed, PlanningError):
        return search
    afresh = duration_text(fresh.iteration_seconds)
    summary = f"{search.summary} Planned afresh by Auto, it would take {afresh} an iteration."
    figures = {
        "lower_bound_seconds": fresh.lower_bound_seconds,
        "best_times": best_times_of(fresh),
        "unbuildable_seconds": fresh.iteration_seconds if allocation.spec.search.unbuildable_seconds else None,
    }
    return search.model_copy(update=figures | {"summary": summary})
