"""Who holds which GPUs and ports, as a decision changes it."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable
from datetime import datetime

from delta_ocs import Plan
from delta_ocs.fabric.ports import Circuit, Port
from delta_operator.api.allocation import OCSAllocation
from delta_operator.api.base import Metadata
from delta_operator.decide.held import Held, held_by
from delta_operator.decide.snapshot import Write

Users = dict[Port, tuple[str, Circuit]]
"""For each port, a job's UID and its circuit there."""


class Ledger:
    """Every change is logged as a write, in order. Each is valid given those before it, so any prefix is safe.

    A port is in one guaranteed or borrowed circuit at most. It may be in a draining one too, which then has it first.
    """

    def __init__(self, allocations: Iterable[OCSAllocation], drained_at: datetime) -> None:
        self.drained_at = drained_at
        """When a drain that starts now ends."""
        self.held: dict[str, Held] = {}
        """By the job's UID."""
        self.gpus: Counter[str] = Counter()
        self.tenant_gpus: Counter[str] = Counter()
        self.residents: defaultdict[str, dict[str, Held]] = defaultdict(dict)
        """The jobs in each block."""
        self.guaranteed: Users = {}
        self.borrowed: Users = {}
        self.draining: Users = {}
        self.writes: list[Write] = []
        self._objects = {allocation.spec.job.uid: allocation for allocation in allocations}
        for allocation in self._objects.values():
            self._enter(held_by(allocation.spec))

    def put(self, held: Held) -> None:
        """Record what a job holds, after recalling the loans on ports that it takes."""
        wanted = {**held.by_port[0], **held.by_port[1]}
        in_the_way: defaultdict[str, set[Circuit]] = defaultdict(set)
        for uid, circuit in (self.borrowed[port] for port in wanted if port in self.borrowed):
            in_the_way[uid].add(circuit)
        for uid in sorted(in_the_way.keys() - {held.uid}):
            borrower = self.held[uid]
            self.lend(borrower, set(borrower.loans) - in_the_way[uid], None)
        job = held.spec.job
        if before := self._objects.get(job.uid):
            if before.spec == held.spec:
                return
            self._leave(job.uid)
            allocation = before.model_copy(update={"spec": held.spec})
        else:
            # A deleted job's allocation can outlive it, beside that of a new job with the same name.
            name = f"{job.namespace}.{job.name}.{hashlib.sha256(job.uid.encode()).hexdigest()[:8]}"
            allocation = OCSAllocation(metadata=Metadata(name=name), spec=held.spec)
        self._objects[job.uid] = allocation
        self._enter(held)
        self.writes.append(Write("update" if before else "create", allocation, essential=True))

    def lend(self, held: Held, loans: Iterable[Circuit], plan: Plan | None) -> None:
        """Record a job with these loans, and drain the others that it had. `plan` is that of all its circuits."""
        loans = sorted(loans)
        kept = {*held.circuits, *loans}
        drains = {circuit: until for circuit, until in held.drains.items() if circuit not in kept}
        # A loan that waits behind a drain has never been up.
        drains |= {each: self.drained_at for each in held.loans if each not in kept and not self.is_blocked(each)}
        self.put(held.with_loans(loans, plan, drains))

    def release(self, uid: str) -> None:
        self._leave(uid)
        self.writes.append(Write("delete", self._objects.pop(uid), essential=True))

    def is_blocked(self, circuit: Circuit) -> bool:
        """Whether a draining circuit still has one of its ports."""
        return bool(self.draining) and any(port in self.draining for port in circuit.ports)

    def _enter(self, held: Held) -> None:
        self.held[held.uid] = held
        self.gpus.update(held.gpus_by_block)
        self.tenant_gpus[held.spec.job.namespace] += held.spec.admitted_spec.gpus
        for block in held.gpus_by_block:
            self.residents[block][held.uid] = held
        for users, own in zip((self.guaranteed, self.borrowed, self.draining), held.by_port):
            users.update(own)

    def _leave(self, uid: str) -> None:
        held = self.held.pop(uid)
        self.gpus.subtract(held.gpus_by_block)
        self.tenant_gpus[held.spec.job.namespace] -= held.spec.admitted_spec.gpus
        for block in held.gpus_by_block:
            del self.residents[block][uid]
        for users, own in zip((self.guaranteed, self.borrowed, self.draining), held.by_port):
            for port in own:
                users.pop(port, None)
