"""An OCSAllocation, unpacked."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

from delta_ocs.fabric.ports import Circuit, count_links
from delta_ocs.solve.problem import normalized_communication_time
from delta_operator.api.allocation import AllocationSpec
from delta_operator.api.job import Link, Placement, Topology
from delta_operator.decide.bundles import unpack
from delta_operator.decide.translate import gpus_by_block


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
    def gpus_by_block(self) -> dict[str, int]:
        return gpus_by_block(self.spec.admitted_spec.gpus, self.placement)

    @cached_property
    def circuits(self) -> tuple[Circuit, ...]:
        """The guaranteed circuits."""
        return unpack(self.spec.guaranteed.circuits)

    @cached_property
    def guaranteed(self) -> Topology:
        return self._topology(self.circuits, self.spec.guaranteed.iteration_seconds)

    def _topology(self, circuits: Iterable[Circuit], seconds: float | None) -> Topology:
        links, search = count_links(circuits), self.spec.search
        nct = seconds and normalized_communication_time(
            seconds, ideal_seconds=search.ideal_seconds, compute_seconds=search.compute_seconds
        )
        return Topology(
            iteration_seconds=seconds,
            nct=nct,
            ports=2 * links.total(),
            links=tuple(Link(a=a, b=b, circuits=count) for (a, b), count in sorted(links.items())),
        )


@lru_cache(maxsize=16384)
def held_by(spec: AllocationSpec) -> Held:
    """Most allocations are the same from one decision to the next, and are unpacked once."""
    return Held(spec)
