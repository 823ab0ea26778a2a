"""Keeps the cache current with Kopf's watches and our own LISTs, and runs a process's tasks beside them."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from http import HTTPStatus
from typing import Any

import kopf

from delta_operator.api.base import GROUP, Resource
from delta_operator.runtime.client import ApiError
from delta_operator.runtime.cluster import ClusterError
from delta_operator.runtime.store import Store

log = logging.getLogger(__name__)

Kinds = Sequence[type[Resource]]
Service = Callable[[], Coroutine[None, None, None]]

_RELIST_SECONDS = 30
_LIST_RETRY_SECONDS = 4
_START_ATTEMPTS = 5


async def operate(store: Store, kinds: Kinds, *services: Service) -> None:
    """Run the services until a signal comes, or one of them or a watch fails. They start on a fully listed cache."""
    await _list_at_start(store, kinds)
    log.info("watching %s at %s", ", ".join(kind.plural for kind in kinds), store.client.cluster.connection().server)
    registry = kopf.OperatorRegistry()
    stop, gap = asyncio.Event(), asyncio.Event()

    async def serve() -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(_keep_listing(store, kinds, gap))
            for service in services:
                tasks.create_task(service())

    serving = asyncio.create_task(serve())
    serving.add_done_callback(lambda _: stop.set())

    # Kopf's own login prefers a pod's credentials to KUBECONFIG.
    @kopf.on.login(registry=registry)
    async def login(**_: Any) -> kopf.ConnectionInfo:
        return store.client.cluster.connection()

    # Kopf would otherwise wait for our tasks before it cancels them.
    @kopf.on.cleanup(registry=registry)
    async def stop_serving(**_: Any) -> None:
        serving.cancel()
        await asyncio.wait([serving])

    for kind in kinds:
        _watch(registry, store, kind, gap)
    try:
        await kopf.operator(
            registry=registry,
            settings=_settings(kinds),
            clusterwide=True,
            standalone=True,
            # Kopf's default needs a passwd entry, which a non-root image may lack.
            identity="delta-ocs",  # type: ignore[arg-type]
            stop_flag=stop,
        )
    finally:
        serving.cancel()
        with suppress(asyncio.CancelledError):
            await serving


def _watch(registry: kopf.OperatorRegistry, store: Store, kind: type[Resource], gap: asyncio.Event) -> None:
    @kopf.on.event(kind.served_at, kind.plural, id=kind.plural, registry=registry)
    async def note(event: kopf.RawEvent, **_: Any) -> None:
        body = dict(event["object"])
        if event["type"] == "DELETED":
            store.cache.note_deleted(kind, body)
        else:
            store.cache.note(kind, body)
        # Kopf has listed again, and does not say what was deleted while it was not watching.
        if event["type"] is None:
            gap.set()


def _settings(kinds: Kinds) -> kopf.OperatorSettings:
    settings = kopf.OperatorSettings()
    for kind in kinds:
        if kind.selector:
            settings.watching.label_selectors[kind.served_at, kind.plural] = kind.selector
    settings.posting.enabled = False
    settings.scanning.disabled = True
    settings.networking.connect_timeout = 10
    settings.networking.request_timeout = 60
    # Kopf's own pauses grow to 21 s, and a watch would stay deaf that long after an outage.
    settings.networking.error_backoffs = (1, 1, 2, *[3] * 30)
    # Without these a watch can stall in silence.
    settings.watching.server_timeout = 240
    settings.watching.client_timeout = 270
    settings.process.ultimate_exiting_timeout = 20
    return settings


async def _list_at_start(store: Store, kinds: Kinds) -> None:
    for kind in kinds:
        # A CRD applied a moment ago is not served yet.
        for attempt in range(1, _START_ATTEMPTS + 1):
            try:
                await store.relist(kind)
                break
            except ApiError as error:
                if attempt < _START_ATTEMPTS:
                    await asyncio.sleep(1)
                elif error.status == HTTPStatus.NOT_FOUND:
                    raise ClusterError(f"the cluster has no {kind.plural}.{GROUP}: install the CRDs first") from error
                else:
                    raise ClusterError(f"cannot list {kind.plural}: {error}") from error


async def _keep_listing(store: Store, kinds: Kinds, gap: asyncio.Event) -> None:
    while True:
        with suppress(TimeoutError):
            async with asyncio.timeout(_RELIST_SECONDS):
                await gap.wait()
        # Kopf's listing comes as a burst of events, and one LIST answers them all.
        await asyncio.sleep(1)
        gap.clear()
        try:
            for kind in kinds:
                await store.relist(kind)
        except ApiError as error:
            log.warning("cannot list, and will try again: %s", error)
            await asyncio.sleep(_LIST_RETRY_SECONDS)
            gap.set()
