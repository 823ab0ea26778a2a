"""An OCSAllocation in the planner's terms."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

from delta_ocs import Job, Plan
from delta_ocs.fabric.ports import Circuit, count_links
from delta_ocs.solve.problem import normalized_communication_time
from delta_operator.api.allocation import AllocationSpec, Holding
from delta_operator.api.job import MAX_RATES_BYTES, Link, Placement, Rate, Topology
from delta_operator.decide.bundles import pack, unpack
from delta_operator.decide.translate import gpus_by_block, job_of


@dataclass(frozen=True, eq=False)
class Held:
    """What one job holds."""

    spec: AllocationSpec

    @property
    def key(self) -> str:
        return f"{self.spec.job.namespace}/{self.spec.job.name}"

    @property
    def placement(self) -> Placement:
        return self.spec.admitted_spec.placement

    @cached_property
    def job(self) -> Job:
        return job_of(self.spec.admitted_spec, self.placement, self.spec.port_gbps)

    @cached_property
    def gpus_by_block(self) -> dict[str, int]:
        return gpus_by_block(self.spec.admitted_spec.gpus, self.placement)

    @cached_property
    def circuits(self) -> tuple[Circuit, ...]:
        """The guaranteed circuits."""
        return unpack(self.spec.guaranteed.circuits)

    @cached_property
    def guaranteed(self) -> Topology:
        return self._topology(self.circuits, self.spec.guaranteed)

    def _topology(self, circuits: Iterable[Circuit], holding: Holding) -> Topology:
        links, search, seconds = count_links(circuits), self.spec.search, holding.iteration_seconds
        nct = seconds and normalized_communication_time(
            seconds, ideal_seconds=search.ideal_seconds, compute_seconds=search.compute_seconds
        )
        return Topology(
            iteration_seconds=seconds,
            nct=nct,
            ports=2 * links.total(),
            links=tuple(Link(a=a, b=b, circuits=count) for (a, b), count in sorted(links.items())),
            rates=holding.rates,
        )


@lru_cache(maxsize=16384)
def held_by(spec: AllocationSpec) -> Held:
    """Most allocations are the same from one decision to the next, and are unpacked once."""
    return Held(spec)


def holding_of(plan: Plan, circuits: Iterable[Circuit]) -> Holding:
    rates = None if plan.rates is None else tuple(Rate(**rate._asdict()) for rate in plan.rates)
    return Holding(circuits=pack(circuits), iteration_seconds=plan.iteration_seconds, rates=rates)


def rates_fit(plan: Plan) -> bool:
    return len(json.dumps([rate._asdict() for rate in plan.rates or ()])) <= MAX_RATES_BYTES
