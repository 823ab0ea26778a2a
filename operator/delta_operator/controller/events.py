"""Kubernetes Events: which to post, and posting them without holding up a decision."""

import asyncio
import logging
import time
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from delta_operator.api.base import Condition, find_condition
from delta_operator.api.fabric import OCSFabric
from delta_operator.api.job import WARNINGS, TrainingJob
from delta_operator.decide.state.writes import Notice
from delta_operator.runtime.cache import Address, UnreadableObject
from delta_operator.runtime.client import ApiError, Client, Json

log = logging.getLogger(__name__)

_COMPONENT = "delta-controller"
_MAX_BACKLOG = 100_000
"""In a burst, statuses are written faster than their Events, of which each job has two or more."""
_MAX_MESSAGE = 1024
_LEASE_POLL_SECONDS = 0.2
# Reasons that pass by themselves. Any other refusal needs somebody to act.
_ORDINARY = {
    "Planning",
    "WaitingForGPUs",
    "WaitingForPorts",
    "WaitingForQuota",
    "WaitingForMaintenance",
    "WaitingForKueue",
    "Deleting",
    "Requeued",
    "WorkloadCompleted",
    "WorkloadDeleted",
    "WorkloadFailed",
}


@dataclass(frozen=True, kw_only=True, slots=True)
class Event:
    """Something to tell the owner of an object."""

    about: Address
    uid: str | None
    reason: str
    message: str
    warning: bool
    once_for: str | None = None
    """What it stands for, if that is more than the object that it is about."""

    @property
    def cause(self) -> Hashable:
        """Equal for Events of which one is enough."""
        return (self.reason, self.once_for) if self.once_for else self


def condition_events(before: OCSFabric | TrainingJob, after: OCSFabric | TrainingJob) -> list[Event]:
    """An Event for each condition whose status or reason has changed. Conditions that say the same share one."""
    old = before.status.conditions if before.status else ()
    events = (
        Event(
            about=Address.of(after),
            uid=after.metadata.uid,
            reason=new.reason,
            message=new.message or f"{new.type} is {new.status}",
            warning=_is_bad(new),
        )
        for new in (after.status.conditions if after.status else ())
        if _is_news(find_condition(old, new.type), new)
    )
    return list(dict.fromkeys(events))


def _is_news(old: Condition | None, new: Condition) -> bool:
    if new.type == "PodsReleased":
        return False  # The pods have Events of their own.
    if (new.type, new.status) == ("Degraded", "False"):
        return old is not None and old.status != "False"
    if old is None:
        # Admitted says why a new job is not Ready.
        return (new.type, new.status) not in {("SpecAccepted", "True"), ("Ready", "False")}
    return (old.status, old.reason) != (new.status, new.reason)


def _is_bad(condition: Condition) -> bool:
    if condition.type in WARNINGS:
        return condition.status == "True"
    refused = condition.type in {"Admitted", "SpecAccepted"} and condition.status == "False"
    return refused and condition.reason not in _ORDINARY


def unreadable_event(unreadable: UnreadableObject, fabric: str) -> Event:
    """What follows from an object that our models refuse."""
    is_job = unreadable.address.kind is TrainingJob
    effect = "It keeps what it holds" if is_job else f"Nothing changes on fabric {fabric}"
    return Event(
        about=unreadable.address,
        uid=unreadable.uid,
        reason="Unreadable",
        message=f"{effect} until this is corrected: {unreadable.problem}",
        warning=True,
    )


def notice_event(notice: Notice) -> Event:
    """What only waits gets a normal Event, and any other a warning."""
    return Event(
        about=Address.of(notice.about),
        uid=notice.about.metadata.uid,
        reason=notice.reason,
        message=notice.message,
        warning=not notice.reason.startswith("WaitingFor"),
        once_for=notice.once_for,
    )


class Recorder:
    """Logs each Event and posts it once. Events are a courtesy: one that cannot be posted is dropped."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._backlog: asyncio.Queue[tuple[Event, int]] = asyncio.Queue(_MAX_BACKLOG)

    def record(self, event: Event) -> None:
        """Never waits, and never fails."""
        level = logging.WARNING if event.warning else logging.INFO
        log.log(level, "%s: %s: %s", event.about, event.reason, " ".join(event.message.split()))
        with suppress(asyncio.QueueFull):
            self._backlog.put_nowait((event, time.time_ns()))

    async def run(self) -> None:
        """Post the Events in order, until cancelled."""
        while True:
            body = _body(*await self._backlog.get())
            # A Lease that lapses for a moment would otherwise cost the whole backlog.
            while not self._client.may_write():
                await asyncio.sleep(_LEASE_POLL_SECONDS)
            try:
                await self._client.request("POST", f"/api/v1/namespaces/{body['metadata']['namespace']}/events", body)
            except ApiError as error:
                log.warning("an Event was dropped: %s", error)


def _body(event: Event, unix_nanoseconds: int) -> Json:
    kind, namespace, name = event.about
    now = datetime.fromtimestamp(unix_nanoseconds // 10**9, UTC).isoformat(timespec="seconds")
    return {
        # Events about cluster-scoped objects belong in the default namespace.
        "metadata": {"name": f"{name[:200]}.{unix_nanoseconds:x}", "namespace": namespace or "default"},
        "involvedObject": {
            "apiVersion": kind.served_at,
            "kind": kind.__name__,
            "namespace": namespace,
            "name": name,
            "uid": event.uid,
        },
        "type": "Warning" if event.warning else "Normal",
        "reason": event.reason,
        "message": event.message[:_MAX_MESSAGE],
        "source": {"component": _COMPONENT},
        "reportingComponent": _COMPONENT,
        "firstTimestamp": now,
        "lastTimestamp": now,
        "count": 1,
    }
