"""`deltactl driver`: its parts, put together."""

from collections import defaultdict
from functools import partial

from delta_operator.api.config import OCSConfig
from delta_operator.driver.backend import Backend
from delta_operator.driver.mock import MockBackend
from delta_operator.driver.reconcile import reconcile
from delta_operator.runtime.cache import Cache
from delta_operator.runtime.client import connect
from delta_operator.runtime.queue import WorkQueue
from delta_operator.runtime.store import Store
from delta_operator.runtime.watch import operate


async def run() -> None:
    # A simulated switch outlives its OCSConfig, as a real one does.
    mocks: defaultdict[str, MockBackend] = defaultdict(MockBackend)

    def backend_of(config: OCSConfig) -> Backend:
        match config.spec.driver:
            case "Mock":
                return mocks[config.key]

    queue = WorkQueue()
    async with connect() as client:
        store = Store(client, Cache(group_of=lambda _, body: body["metadata"]["name"], on_change=queue.mark))
        await operate(store, [OCSConfig], partial(queue.run, partial(reconcile, store, backend_of)))
