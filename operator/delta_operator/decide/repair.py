"""Keeping guarantees whole when ports fail, and their predicted times true when anything changes."""

from contextlib import suppress

from delta_ocs import PlanningError
from delta_ocs.fabric.ports import count_links
from delta_operator.decide.held import Held, holding_of, links_of, rates_fit
from delta_operator.decide.solves import plan_on
from delta_operator.decide.wiring import Wiring, clear_of
from delta_operator.decide.work import NotReady, Runner, WorkFailed


def repair(held: Held, wiring: Wiring) -> None:
    """Move the circuits that lost a port, and no others: to free ports first, then to recalled loans."""
    ledger = wiring.ledger
    if not held.spec.missing and all(wiring.all_work(ports.keys()) for ports in held.by_port[:2]):
        return
    intact = list(filter(wiring.works, held.circuits))
    wanted = count_links(held.circuits) + held.missing
    lacking = wanted - count_links(intact)
    # The sound end of a broken circuit is the first choice for its replacement.
    freed = {port for circuit in set(held.circuits).difference(intact) for port in circuit.ports}
    circuits = sorted((*intact, *wiring.connect(lacking, (), ledger.borrowed, freed)))
    loans = clear_of(filter(wiring.works, held.loans), circuits)
    if (tuple(circuits), tuple(loans)) == (held.circuits, held.loans):
        return
    guaranteed = holding_of(None, circuits)
    if count_links(circuits) == count_links(held.circuits):
        guaranteed = held.spec.guaranteed.model_copy(update={"circuits": guaranteed.circuits})
    repaired = held.changed(guaranteed=guaranteed, missing=links_of(wanted - count_links(circuits)))
    ledger.lend(repaired, loans, None)


def predict(held: Held, wiring: Wiring, run: Runner) -> None:
    """Work out the guaranteed time anew, after a loss or recovery of circuits, or a change of speed or rate control."""
    fabric, spec = wiring.layout.spec, held.spec
    is_stale = spec.port_gbps != fabric.port_gbps or (spec.guaranteed.rates is not None and not fabric.rate_control)
    if held.cut_links or not (is_stale or spec.guaranteed.iteration_seconds is None):
        return
    with suppress(NotReady, WorkFailed, PlanningError):
        now, counts = held.changed(port_gbps=fabric.port_gbps), count_links(held.circuits)
        plan = plan_on(run, now, counts, counts, rate_control=fabric.rate_control and held.can_use_rates)
        if not rates_fit(plan):
            plan = plan_on(run, now, counts, counts, rate_control=False)
        figures = {"ideal_seconds": plan.ideal_seconds, "compute_seconds": plan.compute_seconds}
        bound = spec.search.lower_bound_seconds
        if spec.port_gbps != fabric.port_gbps or plan.iteration_seconds < (bound or 0):
            bound = None
        search = spec.search.model_copy(update={**figures, "lower_bound_seconds": bound})
        wiring.ledger.lend(now.changed(guaranteed=holding_of(plan, held.circuits), search=search), held.loans, None)
