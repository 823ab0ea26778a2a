"""Who holds which GPUs and ports, as a decision changes it."""

import hashlib
from collections import Counter
from collections.abc import Iterable

from delta_ocs.fabric.ports import Port
from delta_operator.api.allocation import AllocationSpec, OCSAllocation
from delta_operator.api.base import Metadata
from delta_operator.decide.held import Held, held_by
from delta_operator.decide.snapshot import Write


class Ledger:
    """Every change is logged as a write, in order. Each is valid given those before it, so any prefix is safe."""

    def __init__(self, allocations: Iterable[OCSAllocation]) -> None:
        self.held: dict[str, Held] = {}
        """By the job's UID."""
        self.gpus: Counter[str] = Counter()
        self.ports: dict[Port, str] = {}
        """The UID of the job that each port is guaranteed to."""
        self.writes: list[Write] = []
        self._objects = {allocation.spec.job.uid: allocation for allocation in allocations}
        for allocation in self._objects.values():
            self._enter(held_by(allocation.spec))

    def put(self, spec: AllocationSpec) -> None:
        job = spec.job
        if before := self._objects.get(job.uid):
            self._leave(job.uid)
            allocation = before.model_copy(update={"spec": spec})
        else:
            # A deleted job's allocation can outlive it, beside that of a new job with the same name.
            name = f"{job.namespace}.{job.name}.{hashlib.sha256(job.uid.encode()).hexdigest()[:8]}"
            allocation = OCSAllocation(metadata=Metadata(name=name), spec=spec)
        self._objects[job.uid] = allocation
        self._enter(held_by(spec))
        self.writes.append(Write("update" if before else "create", allocation, essential=True))

    def release(self, uid: str) -> None:
        self._leave(uid)
        self.writes.append(Write("delete", self._objects.pop(uid), essential=True))

    def _enter(self, held: Held) -> None:
        uid = held.spec.job.uid
        self.held[uid] = held
        self.gpus.update(held.gpus_by_block)
        self.ports.update((port, uid) for circuit in held.circuits for port in circuit.ports)

    def _leave(self, uid: str) -> None:
        held = self.held.pop(uid)
        self.gpus.subtract(held.gpus_by_block)
        for circuit in held.circuits:
            for port in circuit.ports:
                self.ports.pop(port, None)
