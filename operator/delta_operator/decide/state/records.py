"""Plans and searches, in the form in which an OCSAllocation records them."""

import json
from collections.abc import Iterable, Mapping

from delta_ocs import Plan, Rate
from delta_ocs.fabric.ports import Circuit
from delta_ocs.workload.job import Link
from delta_operator.api.allocation import BestTime as StoredBestTime
from delta_operator.api.allocation import Holding, KeptFrom, Search
from delta_operator.api.job import MAX_RATES_BYTES, LinkCircuits, PublishedRate, Topology
from delta_operator.decide.state.bundles import pack

_WHY_KEPT: dict[KeptFrom, str] = {
    "OtherModel": "Its circuits were planned under another release's model, and are kept.",
    "OtherPortSpeed": "Its circuits were planned for another port speed, and are kept.",
    "DeletedAllocation": "Its deleted OCSAllocation was rebuilt from the OCSConfigs.",
}


def blank_search(kept_from: KeptFrom, entitled_ports: int) -> Search:
    """The record of circuits whose own search no longer applies, until its figures are worked out anew."""
    return Search(
        ideal_seconds=0.0,
        compute_seconds=0.0,
        entitled_ports=entitled_ports,
        summary=_WHY_KEPT[kept_from],
        kept_from=kept_from,
    )


def voided(search: Search, kept_from: KeptFrom) -> Search:
    """A blank search that remembers whether the switches held the job back, since only such a job may grow."""
    blank = blank_search(kept_from, search.entitled_ports)
    return blank.model_copy(update={"unbuildable_seconds": search.unbuildable_seconds})


def links_of(counts: Mapping[Link, int]) -> tuple[LinkCircuits, ...]:
    """Counts of circuits, in the form that is stored."""
    return tuple(LinkCircuits(a=a, b=b, circuits=count) for (a, b), count in sorted(counts.items()))


def holding_of(plan: Plan | None, circuits: Iterable[Circuit]) -> Holding:
    """Without a plan, its time is yet to be worked out."""
    rates = None
    if plan and plan.rates is not None:
        rates = tuple(PublishedRate(**rate._asdict()) for rate in plan.rates)
    return Holding(circuits=pack(circuits), iteration_seconds=plan and plan.iteration_seconds, rates=rates)


def best_times_of(plan: Plan) -> tuple[StoredBestTime, ...] | None:
    """In the form that is stored."""
    stored = (StoredBestTime(compute_scale=scale, iteration_seconds=seconds) for scale, seconds in plan.best_times)
    return tuple(stored) or None


def guarantee_of(plan: Plan, circuits: Iterable[Circuit], search: Search) -> Holding:
    """A worst loss means something only against the best times of the job's whole entitlement."""
    return holding_of(plan, circuits).model_copy(update={"worst_loss": plan.worst_loss if search.best_times else None})


def planner_rates(topology: Topology) -> list[Rate] | None:
    """A topology's published rates, in the planner's form."""
    return None if topology.rates is None else [Rate(rate.transfers, rate.segments) for rate in topology.rates]


def rates_fit(plan: Plan) -> bool:
    """Whether a plan's rates are few enough to publish."""
    return len(json.dumps([rate._asdict() for rate in plan.rates or ()])) <= MAX_RATES_BYTES
