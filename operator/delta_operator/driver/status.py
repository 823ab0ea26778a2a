"""An OCSConfig's next status, from what its switch said."""

from datetime import datetime

from delta_operator.api.base import Condition, find_condition, next_condition
from delta_operator.api.config import ConfigStatus
from delta_operator.driver.apply import Reading


def status_after_reading(
    before: ConfigStatus, reading: Reading, *, generation: int | None, now: datetime
) -> ConfigStatus:
    up, failed = reading.circuits_up, reading.failed_circuits
    if failed:
        reason = "CircuitsFailed"
        message = (
            f"{len(failed)} of {up + len(failed)} circuits are down. {failed[0].a}-{failed[0].b}: {failed[0].message}"
        )
    elif reading.leftovers:
        reason, message = "DisconnectFailed", f"Cross-connects that should be gone and are not: {reading.leftovers}"
    else:
        reason, message = "Applied", "The switch matches the spec"
    old = before.conditions
    return ConfigStatus(
        observed_generation=generation,
        circuits_up=up,
        failed_circuits=failed,
        failed_ports=reading.failed_ports,
        conditions=(
            next_condition(old, "Reachable", True, "Answering", "The switch answers", generation=generation, now=now),
            next_condition(old, "Applied", reading.matches, reason, message, generation=generation, now=now),
        ),
    )


def status_when_unreachable(before: ConfigStatus, cause: str, *, generation: int | None, now: datetime) -> ConfigStatus:
    """The last reading stands: a switch that does not answer is unknown, never empty."""
    old = find_condition(before.conditions, "Applied")
    applied = Condition(
        type="Applied",
        status="Unknown",
        reason="Unreachable",
        message="The switch cannot be read",
        observed_generation=generation,
        last_transition_time=old.last_transition_time
        if old and old.status == "Unknown"
        else now.replace(microsecond=0),
    )
    reachable = next_condition(
        before.conditions, "Reachable", False, "Unreachable", cause, generation=generation, now=now
    )
    return before.model_copy(update={"conditions": (reachable, applied)})
