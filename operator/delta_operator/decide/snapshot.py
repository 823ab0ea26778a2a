"""What a decision takes and what it gives."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from delta_operator.api.allocation import OCSAllocation
from delta_operator.api.config import OCSConfig
from delta_operator.api.fabric import OCSFabric
from delta_operator.api.job import TrainingJob

AnyResource = OCSFabric | TrainingJob | OCSAllocation | OCSConfig


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """All objects of one fabric, at one moment."""

    name: str
    now: datetime
    fabric: OCSFabric | None = None
    jobs: tuple[TrainingJob, ...] = ()
    """Jobs of the same age are served in this order."""
    allocations: tuple[OCSAllocation, ...] = ()
    configs: tuple[OCSConfig, ...] = ()
    unreadable_jobs: frozenset[str] = frozenset()
    """The UIDs of jobs that exist but do not parse. They keep what they hold."""


@dataclass(frozen=True)
class Write:
    """One request to the API server.

    `resource` carries the resourceVersion seen in the snapshot. Where a decision writes one object twice, the second
    write follows on from the first.
    """

    verb: Literal["create", "update", "status", "delete"]
    resource: AnyResource
    essential: bool = False
    """Later writes rest on this one: if it fails, they must not be sent."""


@dataclass(frozen=True)
class Decision:
    """The writes that differ from a snapshot. The invariants hold after each, so the operator may die at any point."""

    writes: tuple[Write, ...]
    wake_at: datetime | None = None
    """When to decide again even if no object changes."""
