"""One pass over one fabric: take a snapshot, decide, and write what differs."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from datetime import UTC, datetime

from delta_operator.api.allocation import OCSAllocation
from delta_operator.api.config import OCSConfig
from delta_operator.api.fabric import OCSFabric
from delta_operator.api.job import TrainingJob
from delta_operator.controller.events import Recorder, condition_events, unreadable_event
from delta_operator.controller.solves import Solves
from delta_operator.decide.snapshot import Decision, Snapshot, Write
from delta_operator.decide.work import Runner
from delta_operator.runtime.cache import Address, Cache, Unreadable
from delta_operator.runtime.client import ApiError, Json
from delta_operator.runtime.queue import Outcome
from delta_operator.runtime.store import Store

log = logging.getLogger(__name__)


class Reconciler:
    def __init__(
        self, *, store: Store, solves: Solves, recorder: Recorder, decide: Callable[[Snapshot, Runner], Decision]
    ) -> None:
        self._store = store
        self._solves = solves
        self._recorder = recorder
        self._decide = decide
        self._in_doubt: dict[str, set[Address]] = {}
        self._reported: dict[str, list[Unreadable]] = {}

    async def reconcile(self, fabric: str) -> Outcome:
        # A failed write met a newer object, or may have landed unseen. Deciding without it could book a port twice.
        for address in self._in_doubt.get(fabric, ()):
            await self._store.refresh(address)
        self._in_doubt.pop(fabric, None)

        unreadable = self._store.cache.unreadable(fabric)
        self._report(fabric, unreadable)
        if any(each.address.kind is not TrainingJob for each in unreadable):
            return Outcome()

        snapshot = _snapshot(self._store.cache, fabric)
        runner = self._solves.runner()
        decision = await asyncio.to_thread(self._decide, snapshot, runner)
        self._solves.follow(fabric, runner)
        failed = await self._send(snapshot, decision.writes)
        if failed:
            self._in_doubt[fabric] = failed
        if decision.wake_at is None:
            return Outcome(failed=bool(failed))
        return Outcome(failed=bool(failed), again_in_seconds=(decision.wake_at - datetime.now(UTC)).total_seconds())

    async def _send(self, snapshot: Snapshot, writes: Iterable[Write]) -> set[Address]:
        """Send the writes in order, and return the objects whose write failed."""
        before = {Address.of(each): each for each in (snapshot.fabric, *snapshot.jobs) if each}
        written: dict[Address, Json] = {}
        failed: set[Address] = set()
        for write in writes:
            resource, address = write.resource, Address.of(write.resource)
            if address not in failed:
                try:
                    written[address] = await self._store.write(write.verb, resource, after=written.get(address))
                except ApiError as error:
                    level = logging.DEBUG if error.outdated else logging.WARNING
                    log.log(level, "%s: %s failed: %s", address, write.verb, error)
                    failed.add(address)
            if address in failed:
                if write.essential:
                    break
                continue
            log.log(logging.DEBUG if write.verb == "status" else logging.INFO, "%s: %s", address, write.verb)
            if write.verb == "status" and isinstance(resource, OCSFabric | TrainingJob):
                for event in condition_events(before[address], resource):
                    self._recorder.record(event)
                before[address] = resource
        return failed

    def _report(self, fabric: str, unreadable: list[Unreadable]) -> None:
        reported = set(self._reported.pop(fabric, ()))
        if unreadable:
            self._reported[fabric] = unreadable
        for each in unreadable:
            if each not in reported:
                self._recorder.record(unreadable_event(each, fabric))


def _snapshot(cache: Cache, fabric: str) -> Snapshot:
    now = datetime.now(UTC)
    jobs = cache.objects(fabric, TrainingJob)
    return Snapshot(
        name=fabric,
        now=now,
        fabric=next(iter(cache.objects(fabric, OCSFabric)), None),
        jobs=tuple(sorted(jobs, key=lambda job: (job.metadata.creation_timestamp or now, job.key))),
        allocations=tuple(sorted(cache.objects(fabric, OCSAllocation), key=lambda each: each.key)),
        configs=tuple(sorted(cache.objects(fabric, OCSConfig), key=lambda each: each.key)),
        unreadable_jobs=frozenset(each.uid for each in cache.unreadable(fabric)),
    )
