"""One pass over one switch: apply its OCSConfig, and report."""

import asyncio
import logging
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial

from delta_operator.api.config import ConfigStatus, OCSConfig
from delta_operator.driver.apply import apply
from delta_operator.driver.backend import Backend, Unreachable
from delta_operator.driver.status import status_after_reading, status_when_unreachable
from delta_operator.runtime.cache import Address
from delta_operator.runtime.client import ApiError
from delta_operator.runtime.queue import Outcome
from delta_operator.runtime.store import Store

log = logging.getLogger(__name__)

_DRIFT_CHECK_SECONDS = 10.0
_PASS_LIMIT_SECONDS = 120.0


async def reconcile(store: Store, backend_of: Callable[[OCSConfig], Backend], name: str) -> Outcome:
    for each in store.cache.unreadable(name):
        log.error("%s cannot be read, so its switch is left alone: %s", each.address, each.problem)
    config = _cached(store, name)
    if config is None:
        return Outcome()

    try:
        async with asyncio.timeout(_PASS_LIMIT_SECONDS):
            reading = await apply(config.spec, backend_of(config))
        next_status, matches = partial(status_after_reading, reading=reading), reading.matches
    except (Unreachable, TimeoutError) as error:
        next_status, matches = partial(status_when_unreachable, cause=str(error) or "No answer in time"), False

    # The spec may have moved on meanwhile. The report still holds for the generation applied, but for no other object.
    latest = _cached(store, name)
    if latest is None or latest.metadata.uid != config.metadata.uid:
        return Outcome()
    status = next_status(latest.status or ConfigStatus(), generation=config.metadata.generation, now=datetime.now(UTC))
    if status != latest.status:
        try:
            await store.write("status", latest.model_copy(update={"status": status}))
        except ApiError as error:
            if not error.outdated:
                raise
            await store.refresh(Address.of(latest))
            return Outcome(failed=True)
        for condition in status.conditions:
            if condition.status == "False":
                log.warning("switch %s: %s: %s", name, condition.reason, condition.message)
    return Outcome(failed=not matches, again_in_seconds=_DRIFT_CHECK_SECONDS)


def _cached(store: Store, name: str) -> OCSConfig | None:
    return next(iter(store.cache.objects(name, OCSConfig)), None)
