"""`deltactl controller`: its parts, put together."""

from functools import partial

from delta_operator.api.allocation import OCSAllocation
from delta_operator.api.base import Resource
from delta_operator.api.config import OCSConfig
from delta_operator.api.fabric import OCSFabric
from delta_operator.api.job import TrainingJob
from delta_operator.controller.events import Recorder
from delta_operator.controller.pool import Pool
from delta_operator.controller.reconcile import Reconciler
from delta_operator.controller.solves import Solves
from delta_operator.decide.decision import decide
from delta_operator.runtime.cache import Cache
from delta_operator.runtime.client import Json, connect
from delta_operator.runtime.queue import WorkQueue
from delta_operator.runtime.store import Store
from delta_operator.runtime.watch import operate

# Jobs are listed after allocations, so that no allocation is seen before its job and taken for an orphan.
_KINDS = (OCSConfig, OCSAllocation, TrainingJob, OCSFabric)


async def run() -> None:
    queue = WorkQueue()
    async with connect() as client, Pool(preload=decide.__module__) as pool:
        solves = Solves(pool.run, on_change=queue.mark)
        store = Store(client, Cache(group_of=_fabric_of, on_change=queue.mark))
        recorder = Recorder(client)
        reconciler = Reconciler(store=store, solves=solves, recorder=recorder, decide=decide)
        await operate(store, _KINDS, partial(queue.run, reconciler.reconcile), recorder.run, solves.run)


def _fabric_of(kind: type[Resource], body: Json) -> str:
    return str(body["metadata"]["name"] if kind is OCSFabric else body.get("spec", {}).get("fabric", ""))
