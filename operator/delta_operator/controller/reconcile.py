"""One pass over one fabric: take a snapshot, decide, and write what differs."""

import asyncio
import logging
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from datetime import UTC, datetime
from itertools import groupby
from math import inf
from operator import attrgetter

from delta_operator.api.base import ForeignResource
from delta_operator.api.fabric import OCSFabric
from delta_operator.api.job import TrainingJob
from delta_operator.controller.events import Event, Recorder, condition_events, notice_event, unreadable_event
from delta_operator.controller.metrics import note_status
from delta_operator.controller.snapshots import Snapshots
from delta_operator.controller.solves import Solves
from delta_operator.decide.planning.work import Runner
from delta_operator.decide.state.snapshot import Snapshot
from delta_operator.decide.state.writes import Decision, Patch, Write
from delta_operator.runtime.cache import Address
from delta_operator.runtime.client import ApiError, Json
from delta_operator.runtime.queue import Outcome
from delta_operator.runtime.store import Store

log = logging.getLogger(__name__)

_WRITES_AT_ONCE = 8
_STATUSES_IN_A_PASS = 32
"""Or an eighth of the jobs, if that is more. The others wait for the pass that these writes bring about. By then the
switches have answered, so in a burst most jobs go straight to Ready, and no drain or gate waits for the whole burst."""


class FabricReconciler:
    """Carries out decisions. It remembers only the writes that are in doubt or were denied, and its Events."""

    def __init__(
        self,
        *,
        store: Store,
        snapshots: Snapshots,
        solves: Solves,
        recorder: Recorder,
        decide: Callable[[Snapshot, Runner], Decision],
    ) -> None:
        self._store = store
        self._snapshots = snapshots
        self._solves = solves
        self._recorder = recorder
        self._decide = decide
        self._in_doubt: dict[str, set[Address]] = {}
        self._denied: dict[str, dict[str, str]] = {}
        self._standing: dict[str, set[Hashable]] = {}

    async def reconcile(self, fabric: str) -> Outcome:
        """One pass. It never waits for a solve."""
        if (strays := self._snapshots.strays(fabric)) is not None:
            self._report(fabric, map(notice_event, strays))
            return Outcome()
        # A failed write met a newer object, or may have landed unseen. Deciding without it could book a port twice.
        for address in self._in_doubt.get(fabric, ()):
            await self._store.refresh(address)
        self._in_doubt.pop(fabric, None)

        snapshot = replace(await self._snapshots.take(fabric), denied_releases=self._denied.get(fabric, {}))
        unreadable = self._store.cache.unreadable(fabric)
        standing = [unreadable_event(each, fabric) for each in unreadable]
        if any(each.address.kind is not TrainingJob for each in unreadable):
            self._report(fabric, standing)
            return Outcome(is_stalled=True)

        runner = self._solves.runner()
        decision = await asyncio.to_thread(self._decide, snapshot, runner)
        self._solves.follow(fabric, runner)
        self._report(fabric, [*standing, *map(notice_event, decision.notices)])
        sending = _Sending(self._store, self._recorder, snapshot)
        # Should this pass be cut short by an error, what it had failed to write is still in doubt.
        self._in_doubt[fabric] = sending.failed
        await sending.send([*decision.writes, *decision.releases, *decision.answers])
        self._denied[fabric] = sending.denied
        if not sending.failed:
            del self._in_doubt[fabric], self._denied[fabric]
        return Outcome(
            failed=bool(sending.failed),
            is_stalled=any(not issubclass(address.kind, ForeignResource) for address in sending.failed),
            again_in_seconds=(decision.wake_at - datetime.now(UTC)).total_seconds() if decision.wake_at else inf,
        )

    def _report(self, key: str, events: Iterable[Event]) -> None:
        """Post each Event once, for as long as its cause stands."""
        before = self._standing.pop(key, set())
        now = {event.cause: event for event in events}
        if now:
            self._standing[key] = set(now)
        for cause, event in now.items():
            if cause not in before:
                self._recorder.record(event)


class _Sending:
    """The writes of one decision. Essential changes go one by one, and other writes of one kind go together.

    So do new allocations in a row, and releases in a row: they take nothing from each other, so any of them may land
    without the rest.
    """

    def __init__(self, store: Store, recorder: Recorder, snapshot: Snapshot) -> None:
        self._store = store
        self._recorder = recorder
        self._before = {Address.of(each): each for each in (snapshot.fabric, *snapshot.jobs) if each}
        self._written: dict[Address, Json] = {}
        self._turns = asyncio.Semaphore(_WRITES_AT_ONCE)
        self._statuses_left = max(_STATUSES_IN_A_PASS, len(snapshot.jobs) // 8)
        self._is_halted = False
        self.failed: set[Address] = set()
        self.denied: dict[str, str] = {}
        """By a pod's UID, why its release was refused."""

    async def send(self, writes: Iterable[Write | Patch]) -> None:
        for (essential, verb, _), group in groupby(writes, key=attrgetter("essential", "verb", "resource.kind")):
            if essential and verb not in ("create", "delete"):
                for write in group:
                    await self._send(write)
            else:
                await asyncio.gather(*map(self._send, group))

    async def _send(self, write: Write | Patch) -> None:
        resource = write.resource
        address = Address.of(write.resource)
        verb = write.verb
        async with self._turns:
            is_put_off = isinstance(resource, TrainingJob) and self._statuses_left <= 0
            if self._is_halted or is_put_off or address in self.failed:
                return
            try:
                if isinstance(write, Patch):
                    await self._store.patch(resource, write.patch, write.subresource)
                else:
                    self._written[address] = await self._store.write(
                        write.verb, resource, after=self._written.get(address)
                    )
            except ApiError as error:
                log.log(logging.DEBUG if error.outdated else logging.WARNING, "%s: %s failed: %s", address, verb, error)
                self.failed.add(address)
                self._is_halted |= write.essential
                if verb == "release" and error.denial:
                    self.denied[resource.metadata.uid or ""] = error.denial
                return
        log.log(logging.DEBUG if verb == "status" else logging.INFO, "%s: %s", address, verb)
        if verb == "status" and isinstance(resource, OCSFabric | TrainingJob):
            for event in condition_events(self._before[address], resource):
                self._recorder.record(event)
            if isinstance(before := self._before[address], TrainingJob) and isinstance(resource, TrainingJob):
                self._statuses_left -= 1
                note_status(before, resource)
