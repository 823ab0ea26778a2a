"""`deltactl controller`: its parts, put together."""

from functools import partial

from delta_operator.api.allocation import OCSAllocation
from delta_operator.api.config import OCSConfig
from delta_operator.api.fabric import OCSFabric
from delta_operator.api.job import TrainingJob
from delta_operator.api.pods import Pod
from delta_operator.controller.events import Recorder
from delta_operator.controller.pool import Pool
from delta_operator.controller.reconcile import Reconciler
from delta_operator.controller.snapshots import Snapshots, group_of
from delta_operator.controller.solves import Solves
from delta_operator.controller.workloads import Workloads
from delta_operator.decide.decision import decide
from delta_operator.runtime.cache import Cache
from delta_operator.runtime.client import connect
from delta_operator.runtime.queue import WorkQueue
from delta_operator.runtime.store import Store
from delta_operator.runtime.watch import operate

# Jobs are listed after allocations, so that no allocation is seen before its job and taken for an orphan.
_KINDS = (OCSConfig, OCSAllocation, TrainingJob, OCSFabric, Pod)


async def run() -> None:
    queue = WorkQueue()

    def changed(group: str) -> None:
        for key in snapshots.concerned(group):
            queue.mark(key)

    async with connect() as client, Pool(preload=decide.__module__) as pool:
        solves = Solves(pool.run, on_change=queue.mark)
        workloads = Workloads(client, on_change=queue.mark)
        store = Store(client, Cache(group_of=group_of, on_change=changed))
        snapshots = Snapshots(store.cache, workloads)
        recorder = Recorder(client)
        reconciler = Reconciler(store=store, snapshots=snapshots, solves=solves, recorder=recorder, decide=decide)
        await operate(store, _KINDS, partial(queue.run, reconciler.reconcile), recorder.run, solves.run, workloads.run)
