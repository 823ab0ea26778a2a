"""Single passes of the controller and the driver, in this process, against the real API server."""

import asyncio
from contextlib import asynccontextmanager, nullcontext
from datetime import UTC, datetime, timedelta

import pytest

from delta_operator.api.base import Metadata
from delta_operator.api.config import ConfigSpec, ConfigStatus, OCSConfig
from delta_operator.api.job import TrainingJob
from delta_operator.controller.events import Event, Recorder
from delta_operator.controller.kueue import Kueue
from delta_operator.controller.reconcile import FabricReconciler
from delta_operator.controller.snapshots import Snapshots
from delta_operator.controller.solves import Solves
from delta_operator.controller.workloads import Workloads
from delta_operator.decide.state.writes import Decision, Write
from delta_operator.driver.backend import Unreachable
from delta_operator.driver.mock import MockBackend
from delta_operator.driver.reconcile import SwitchReconciler
from delta_operator.runtime.cache import Address, Cache
from delta_operator.runtime.client import connect, path_of
from delta_operator.runtime.cluster import Cluster
from delta_operator.runtime.store import Store
from testbed.cluster.waiting import until
from tests.cluster.support import condition


@pytest.fixture(autouse=True)
def _own_cluster(control_plane, site, monkeypatch):
    monkeypatch.setenv("KUBECONFIG", str(control_plane.kubeconfig))
    yield
    for config in site.members("ocsconfigs"):
        site.kubectl("delete", "ocsconfig", config["metadata"]["name"], "--wait=false")


@asynccontextmanager
async def unwatched_store(group_of=lambda _, body: body["spec"]["fabric"]):
    """With no watch behind it, its cache goes stale whenever kubectl writes."""
    async with connect(Cluster()) as client:
        store = Store(client, Cache(group_of=group_of, on_change=lambda _: None))
        await store.relist(OCSConfig)
        yield store


def reconciler_of(store, decide, recorder=None):
    solves = Solves(None, on_change=lambda _: None)
    workloads, kueue = Workloads(store, on_change=lambda _: None), Kueue(store, on_change=lambda _: None)
    snapshots = Snapshots(store.cache, workloads, kueue)
    return FabricReconciler(
        store=store, snapshots=snapshots, solves=solves, recorder=recorder or Recorder(store.client), decide=decide
    )


def config_of(site, switch="ocs0"):
    circuit = {"a": {"block": "b0", "port": 1}, "b": {"block": "b1", "port": 2}, "job": "team/job"}
    cabling = [{"block": "b0", "firstPort": 1, "count": 1}, {"block": "b1", "firstPort": 2, "count": 1}]
    spec = ConfigSpec(fabric=site.name, switch=switch, driver="Mock", cabling=cabling, circuits=[circuit])
    return OCSConfig(metadata=Metadata(name=f"{site.name}.{switch}"), spec=spec)


def apply_config(site):
    site.apply("OCSConfig", site.config_name, config_of(site).spec.to_json())


def switches(site):
    return [each["spec"]["switch"] for each in site.members("ocsconfigs")]


@pytest.mark.parametrize("verb", ["update", "status", "delete"])
@pytest.mark.parametrize(("essential", "left"), [(True, ["ocs0"]), (False, ["ocs0", "ocs1"])])
def test_a_write_from_a_stale_snapshot_fails_and_the_next_pass_sees_why(site, verb, essential, left):
    apply_config(site)
    seen = []

    def decide(snapshot, _):
        seen.append(snapshot.configs[0])
        writes = (Write(verb, snapshot.configs[0], essential), Write("create", config_of(site, "ocs1")))
        return Decision(writes if len(seen) == 1 else ())

    async def scenario():
        async with unwatched_store() as store:
            site.kubectl("label", "ocsconfig", site.config_name, "edited=yes")
            reconciler = reconciler_of(store, decide)
            return [(await reconciler.reconcile(site.name)).failed for _ in range(2)]

    assert asyncio.run(scenario()) == [True, False]
    assert [config.metadata.labels for config in seen] == [None, {"edited": "yes"}]
    assert switches(site) == left


def test_writes_follow_on_from_each_other_and_reach_the_next_snapshot(site):
    config = config_of(site)
    reported = config.model_copy(update={"status": ConfigStatus(circuits_up=7)})
    seen = []

    def decide(snapshot, _):
        seen.append([each.status.circuits_up for each in snapshot.configs])
        if len(seen) == 1:
            return Decision((Write("create", config), Write("status", reported)))
        deletions = tuple(Write("delete", each) for each in snapshot.configs)
        return Decision(deletions, wake_at=datetime.now(UTC) + timedelta(hours=1))

    async def scenario():
        async with unwatched_store() as store:
            reconciler = reconciler_of(store, decide)
            return [await reconciler.reconcile(site.name) for _ in range(3)]

    outcomes = asyncio.run(scenario())
    assert seen == [[], [7], []]
    assert not any(outcome.failed for outcome in outcomes)
    assert 3000 < outcomes[-1].again_in_seconds <= 3600
    assert switches(site) == []


def test_the_cache_shares_a_written_part_only_if_it_was_stored_as_sent(site):
    config = config_of(site).model_copy(update={"status": ConfigStatus(circuits_up=7)})

    async def scenario():
        async with unwatched_store() as store:
            await store.write("create", config)
            return store.cache.objects(site.name, OCSConfig)

    (cached,) = asyncio.run(scenario())
    assert cached.spec is config.spec
    # The API server drops the status of a new object.
    assert cached.status is None


@pytest.mark.parametrize("kind", [TrainingJob, OCSConfig])
def test_an_unreadable_job_is_set_aside_and_any_other_object_stops_the_fabric(site, kind):
    site.apply_job("odd")
    apply_config(site)
    path = path_of(kind, site.name, "odd") if kind is TrainingJob else path_of(kind, None, site.config_name)
    seen = []

    def decide(snapshot, _):
        seen.append(snapshot.unreadable_jobs)
        return Decision(())

    async def scenario():
        async with connect(Cluster()) as client:
            store = Store(client, Cache(group_of=lambda *_: site.name, on_change=lambda _: None))
            body = await client.request("GET", path)
            # As a newer CRD would let it through.
            body["spec"]["fromTheFuture"] = True
            store.cache.note(kind, body)
            recorder = Recorder(client)
            posting = asyncio.create_task(recorder.run())
            await reconciler_of(store, decide, recorder).reconcile(site.name)
            events = await asyncio.to_thread(until, lambda: site.events(body))
            posting.cancel()
            return body["metadata"]["uid"], events

    uid, events = asyncio.run(scenario())
    assert events == [("Warning", "Unreadable")]
    assert seen == ([{uid}] if kind is TrainingJob else [])


def test_events_wait_for_a_lease_that_has_lapsed(site):
    site.apply_job("patient")
    address = Address(TrainingJob, site.name, "patient")

    async def scenario():
        async with connect(Cluster()) as client:
            body = await client.request("GET", path_of(*address))
            answers = iter([False, False])
            client.may_write = lambda: next(answers, True)
            recorder = Recorder(client)
            recorder.record(Event(about=address, uid=body["metadata"]["uid"], reason="Kept", message="", warning=False))
            posting = asyncio.create_task(recorder.run())
            events = await asyncio.to_thread(until, lambda: site.events(body))
            posting.cancel()
            return events

    assert asyncio.run(scenario()) == [("Normal", "Kept")]


def by_name(_, body):
    return body["metadata"]["name"]


def test_an_unreachable_switch_keeps_its_last_reading(site):
    class Silent(MockBackend):
        async def read(self):
            raise Unreachable("no route")

    async def one_pass(backend):
        async with unwatched_store(by_name) as store:
            await SwitchReconciler(store, lambda _: nullcontext(backend)).reconcile(site.config_name)
        return site.get("ocsconfig", site.config_name)

    apply_config(site)
    asyncio.run(one_pass(MockBackend()))
    site.kubectl("patch", "ocsconfig", site.config_name, "--type=merge", "-p", '{"spec": {"circuits": []}}')
    config = asyncio.run(one_pass(Silent()))
    assert (config["status"]["observedGeneration"], config["status"]["circuitsUp"]) == (1, 1)
    assert (condition(config, "Reachable")[0], condition(config, "Applied")[0]) == ("False", "Unknown")
    assert asyncio.run(one_pass(Silent())) == config


def test_a_report_never_lands_on_a_later_ocsconfig_of_the_same_name(site):
    async def scenario():
        async with unwatched_store(by_name) as store:

            class Overtaken(MockBackend):
                async def connect(self, cross_connects):
                    site.kubectl("delete", "ocsconfig", site.config_name)
                    apply_config(site)
                    await store.relist(OCSConfig)
                    await super().connect(cross_connects)

            await SwitchReconciler(store, lambda _: nullcontext(Overtaken())).reconcile(site.config_name)

    apply_config(site)
    asyncio.run(scenario())
    assert "status" not in site.get("ocsconfig", site.config_name)
