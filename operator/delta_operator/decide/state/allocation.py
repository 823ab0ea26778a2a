"""An OCSAllocation in the planner's terms."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple

from delta_ocs import Job, Plan
from delta_ocs.fabric.ports import Circuit, Port, count_links, count_ports
from delta_ocs.solve.problem import ROUNDING, BestTime, normalized_communication_time
from delta_ocs.workload.job import Link
from delta_operator.api.allocation import MODEL_VERSION, AllocationSpec, Drain, Holding
from delta_operator.api.job import Topology
from delta_operator.api.job_spec import JobSpec, Placement
from delta_operator.api.pods import Pod
from delta_operator.api.units import fraction
from delta_operator.decide.state.bundles import pack, unpack
from delta_operator.decide.state.memory import remembered, spec_bytes
from delta_operator.decide.state.records import holding_of, links_of, voided
from delta_operator.decide.state.translate import gpus_by_block, job_of, ranks_of

MAX_OBJECT_BYTES = 1_400_000
"""etcd takes 1.5 MiB, and the API server adds metadata."""


PortUsers = dict[Port, tuple[str, Circuit]]
"""For each port, a job's UID and its circuit there."""


class PortsByUse(NamedTuple):
    """The ports of each kind of circuit."""

    guaranteed: PortUsers
    borrowed: PortUsers
    draining: PortUsers


@dataclass(frozen=True, eq=False)
class Allocation:
    """What one job holds. It never changes, and `allocation_of` gives the same object for the same spec."""

    spec: AllocationSpec
    serial: int = field(default_factory=itertools.count().__next__)
    """Stands for it in the keys of caches, which must not keep it alive."""

    @cached_property
    def uid(self) -> str:
        return self.spec.job.uid

    @cached_property
    def key(self) -> str:
        return f"{self.spec.job.namespace}/{self.spec.job.name}"

    @property
    def placement(self) -> Placement:
        placement = self.spec.admitted_spec.placement or self.spec.placement
        assert placement
        return placement

    @cached_property
    def job(self) -> Job:
        return job_of(self.spec.admitted_spec, self.placement, self.spec.port_gbps)

    @cached_property
    def gpus_by_block(self) -> dict[str, int]:
        return gpus_by_block(self.spec.admitted_spec.gpus, self.placement)

    @cached_property
    def held_gpus(self) -> dict[str, int]:
        """By block: those of its placement, less what it has given back."""
        vacated = set(self.spec.vacated or ())
        return {block: gpus for block, gpus in self.gpus_by_block.items() if block not in vacated}

    @cached_property
    def circuits(self) -> tuple[Circuit, ...]:
        """The guaranteed circuits."""
        return unpack(self.spec.guaranteed.circuits)

    @cached_property
    def incoming(self) -> tuple[Circuit, ...]:
        """Those that will be guaranteed once they are up. Their ports are so already."""
        return unpack(self.spec.incoming.circuits) if self.spec.incoming else ()

    @cached_property
    def being_replaced(self) -> tuple[Circuit, ...]:
        """The guaranteed circuits that the incoming ones are to take the place of."""
        return unpack(self.spec.incoming.replacing) if self.spec.incoming else ()

    @cached_property
    def loans(self) -> tuple[Circuit, ...]:
        """Those on record, up or not, without any that drain. `Books.has_loans_up` says whether hosts may use them."""
        return unpack(self.spec.borrowed.circuits) if self.spec.borrowed else ()

    @cached_property
    def drains(self) -> dict[Circuit, datetime]:
        return {circuit: drain.until for drain in self.spec.draining for circuit in unpack(drain.circuits)}

    @cached_property
    def ports(self) -> PortsByUse:
        def users(circuits: Iterable[Circuit]) -> PortUsers:
            return {port: (self.uid, circuit) for circuit in circuits for port in circuit.ports}

        return PortsByUse(users((*self.circuits, *self.incoming)), users(self.loans), users(self.drains))

    @cached_property
    def missing(self) -> Counter[Link]:
        return Counter({(link.a, link.b): link.circuits for link in self.spec.missing})

    @property
    def cut_links(self) -> list[Link]:
        """Links with no guaranteed circuit left. The job hangs while there is one."""
        if self.spec.vacated:
            return sorted(set(self.job.links) - count_links(self.circuits).keys())
        return sorted(self.missing.keys() - count_links(self.circuits)) if self.spec.missing else []

    @cached_property
    def guaranteed(self) -> Topology:
        topology = self._topology(self.circuits, self.spec.guaranteed)
        return topology.model_copy(update={"worst_loss": self.spec.guaranteed.worst_loss})

    @cached_property
    def granted(self) -> Topology:
        """While the time on a loan's remainder is worked out, the guaranteed time and rates hold for it."""
        if not (borrowed := self.spec.borrowed):
            return self.guaranteed
        known = borrowed if borrowed.iteration_seconds else self.spec.guaranteed
        return self._topology((*self.circuits, *self.loans), known)

    @cached_property
    def parts(self) -> dict[str, object]:
        """The part that each block plays: the stages that it holds, and its guaranteed ports."""
        stages: defaultdict[str, list[int]] = defaultdict(list)
        for replica in self.placement.replicas:
            for stage, block in enumerate(replica.blocks):
                stages[block].append(stage)
        ports = count_ports(count_links(self.circuits))
        return {block: (tuple(sorted(own)), ports[block]) for block, own in stages.items()}

    @property
    def are_loans_timed(self) -> bool:
        """After a recall or a repair, the time on what is left of a job's loans has to be worked out again."""
        return not self.spec.borrowed or bool(self.spec.borrowed.iteration_seconds)

    @property
    def has_rates(self) -> bool:
        return self.spec.guaranteed.rates is not None

    @property
    def has_exact_rates(self) -> bool:
        """Loans are planned for the job's own times. Their rates would not be safe if those are uncertain."""
        return self.has_rates and not self.uncertainty

    @property
    def can_use_rates(self) -> bool:
        return self.spec.admitted_spec.solver.algorithm in ("Auto", "Joint")

    @property
    def best_times(self) -> tuple[BestTime, ...]:
        """Empty unless its circuits come from a search by Auto that still applies."""
        stored = self.spec.search.best_times or ()
        return tuple(BestTime(each.compute_scale, each.iteration_seconds) for each in stored)

    @property
    def uncertainty(self) -> float:
        return self.spec.uncertainty or 0.0

    @property
    def is_planned_for_speed(self) -> bool:
        """Whether its search found the shortest iteration at its own times. One under uncertainty may not aim to."""
        spec = self.spec.admitted_spec
        if spec.solver.algorithm != "Auto" or fraction(spec.slowdown_tolerance):
            return False
        seconds = self.spec.guaranteed.iteration_seconds or 0.0
        return not self.best_times or seconds <= self.best_times[0].seconds * (1 + ROUNDING)

    @property
    def recorded_bytes(self) -> int:
        """The size of its OCSAllocation or of its TrainingJob, whichever is larger."""
        job = (self.spec.admitted_spec, self.placement, self.guaranteed, self.granted)
        return max(len(self.spec.model_dump_json()), sum(len(part.model_dump_json()) for part in job))

    def blocks_of(self, pod: Pod) -> list[str]:
        """Where a pod that was released for it runs. That may be anywhere if somebody has changed its annotation."""
        ranks = ranks_of(self.spec.admitted_spec)
        rank = pod.first_rank
        if rank is None or rank >= ranks.gpus:
            return list(self.gpus_by_block)
        replica, stage = ranks.slot(rank, len(self.placement.replicas))
        return [self.placement.replicas[replica].blocks[stage]]

    def is_for(self, spec: JobSpec) -> bool:
        """Whether this is the spec that was admitted."""
        return self.spec.admitted_spec is spec or self.spec.admitted_spec == spec

    def changed(self, **fields: Any) -> "Allocation":
        """With other values for some fields of its OCSAllocation's spec."""
        return allocation_of(self.spec.model_copy(update=fields))

    def with_drains(self, drains: Mapping[Circuit, datetime]) -> "Allocation":
        """With these circuits draining, each until its time, and no others."""
        return self.changed(draining=_draining(drains))

    def with_loans(
        self, loans: Iterable[Circuit], plan: Plan | None, drains: Mapping[Circuit, datetime]
    ) -> "Allocation":
        """With just these loans and drains. `plan` is that of all its circuits, or None if that is yet to be made."""
        borrowed = holding_of(plan, loans)
        return self.changed(borrowed=borrowed if borrowed.circuits else None, draining=_draining(drains))

    def _topology(self, circuits: Iterable[Circuit], holding: Holding) -> Topology:
        links = count_links(circuits)
        search = self.spec.search
        seconds = holding.iteration_seconds
        nct = seconds and normalized_communication_time(
            seconds, ideal_seconds=search.ideal_seconds, compute_seconds=search.compute_seconds
        )
        return Topology(
            iteration_seconds=seconds, nct=nct, ports=2 * links.total(), links=links_of(links), rates=holding.rates
        )


def _draining(drains: Mapping[Circuit, datetime]) -> tuple[Drain, ...]:
    by_deadline: defaultdict[datetime, list[Circuit]] = defaultdict(list)
    for circuit, until in drains.items():
        by_deadline[until].append(circuit)
    return tuple(Drain(circuits=pack(circuits), until=until) for until, circuits in sorted(by_deadline.items()))


def _memory_bytes(allocation: Allocation) -> int:
    """About what it takes once it is unpacked."""
    circuits = len(allocation.circuits) + len(allocation.loans) + len(allocation.drains)
    stages = len(allocation.placement.replicas) * allocation.spec.admitted_spec.parallelism.pipeline
    holdings = (allocation.spec.guaranteed, allocation.spec.borrowed or Holding())
    segments = sum(len(rate.segments) for holding in holdings for rate in holding.rates or ())
    admitted = spec_bytes(allocation.spec.admitted_spec, allocation.placement)
    return 4096 + admitted + 800 * circuits + 300 * stages + 400 * segments


class _SpecKey(NamedTuple):
    """Equal for equal specs. Every decision looks up every allocation, and to hash one whole takes too long."""

    spec: AllocationSpec

    def __hash__(self) -> int:
        spec = self.spec
        return hash((spec.job.uid, spec.guaranteed.circuits, spec.borrowed and spec.borrowed.circuits, spec.draining))


@remembered(mebibytes=192, size_of=_memory_bytes, key=_SpecKey)
def allocation_of(spec: AllocationSpec) -> Allocation:
    """What an allocation holds, without any figure that another version of the model predicted.

    Most allocations are the same from one decision to the next, and are unpacked once.
    """
    if spec.model_version == MODEL_VERSION:
        return Allocation(spec)
    circuits_alone = {
        "model_version": MODEL_VERSION,
        "search": voided(spec.search, "OtherModel"),
        "guaranteed": Holding(circuits=spec.guaranteed.circuits),
        "borrowed": spec.borrowed and Holding(circuits=spec.borrowed.circuits),
    }
    return Allocation(spec.model_copy(update=circuits_alone))
