"""The tasks' own commands, in the page's order, on an installed chart. Each starts where the last one ended."""

import json
import re

import pytest

from testbed.cluster.chart import CHART
from testbed.cluster.control_plane import ControlPlane
from testbed.cluster.practice import pretend_nodes
from testbed.cluster.waiting import until
from tests.cluster.support import DELTACTL, Site, condition
from tests.e2e.clusters import NAMESPACE
from tests.e2e.kubelet import Kubelet
from tests.pages import CLEAN_UP, ROOT, TASKS, Reader, sections

BLOCKS = sections(TASKS)
NEW_SWITCH_CHANGES = r"main\.ocs0: \w*connecting .*"


class TutorialSite(Site):
    def __init__(self, plane, kubelet, folder):
        super().__init__(plane, "default")
        self.kubelet = kubelet
        self.reader = Reader(plane.env, folder)

    def do(self, task):
        self.reader.follow(*BLOCKS[task])

    def guaranteed(self):
        """Each circuit as its switch and its ports, once all the switches are as they were asked to be."""

        def applied():
            configs = json.loads(self.kubectl("get", "ocsconfigs", "-o", "json").stdout)["items"]
            return len(configs) == 4 and all(condition(each, "Applied")[0] == "True" for each in configs) and configs

        found = set()
        for config in until(applied):
            for circuit in config["spec"].get("circuits", []):
                if not circuit.get("borrowed"):
                    found.add((config["spec"]["switch"], circuit["a"]["port"], circuit["b"]["port"]))
        return found

    def borrows_all(self):
        return self.get("trainingjob", "gpt")["status"]["granted"]["ports"] == 32

    def logged(self, pattern):
        """In the logs of all the drivers that there have been."""
        logs = sorted(self.plane.folder.glob("delta-driver-*.log"))
        return sorted(found for log in logs for found in re.findall(pattern, log.read_text()))

    def cuts(self):
        found = self.logged(r"switch main\.(\w+): disconnecting (\d+)-(\d+)")
        return [(switch, int(a), int(b)) for switch, a, b in found]

    def pods(self):
        """By name, the node of each of the job's pods that is not being deleted."""
        pods = json.loads(self.kubectl("get", "pods", "-o", "json").stdout)["items"]
        live = [pod for pod in pods if "deletionTimestamp" not in pod["metadata"]]
        return {pod["metadata"]["name"]: pod["spec"].get("nodeName", "") for pod in live}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with ControlPlane(crds=False) as plane, pretend_nodes(plane), Kubelet(plane, NAMESPACE, None) as kubelet:
        plane.start_scheduling("deployment", "replicaset")
        site = TutorialSite(plane, kubelet, tmp_path_factory.mktemp("tasks"))
        (site.reader.folder / "charts").symlink_to(ROOT / "charts")
        values = "controller.replicas=1,driver.replicas=1"
        site.reader.run(f"helm install delta {CHART} --namespace {NAMESPACE} --create-namespace --wait --set {values}")
        site.reader.follow_tutorial(before=CLEAN_UP)
        site.kubectl("patch", "ocsfabric", "main", "--type=merge", "-p", "spec: {lending: {drainPeriod: 1s}}")
        yield site


@pytest.fixture
def undisturbed(site):
    """The task leaves the job Ready, with the same pods, and no guaranteed circuit is cut even for a moment."""
    circuits = site.guaranteed()
    pods = site.pods()
    cuts = [each for each in site.cuts() if each in circuits]
    assert len(circuits) >= 12
    yield
    assert condition(site.ready("gpt"), "Degraded")[0] == "False"
    assert site.guaranteed() >= circuits
    assert [each for each in site.cuts() if each in circuits] == cuts
    assert site.pods() == pods


def test_every_task_has_a_test():
    """Kueue's is in tests/real."""
    for task in BLOCKS.keys() - {"Use Kueue"}:
        assert "test_" + task.lower().replace(" ", "_") in globals()


def test_add_a_block(site, undisturbed):
    site.do("Add a block")
    site.apply_job("new", ("b2", "b3"), fabric="main")
    site.ready("new")
    site.kubectl("delete", "trainingjob", "new")
    until(lambda: len(site.guaranteed()) == 12)


def test_replace_a_switch(site):
    cordon, uncordon = BLOCKS["Replace a switch"]
    elsewhere = {each for each in site.guaranteed() if each[0] != "ocs0"}
    assert len(elsewhere) == 9
    site.reader.follow(cordon)
    moved = site.guaranteed()
    assert (len(moved), {each[0] for each in moved}) == (12, {"ocs1", "ocs2", "ocs3"})

    # Unlike a Mock, the new switch keeps its circuits while the later tasks restart the driver.
    site.plane.spawn("switch", [DELTACTL, "mock-switch", "--listen=127.0.0.1:0", "--size=16"])
    endpoint = until(lambda: re.search(r"listening on (\S+)", site.kubelet.log("switch")))[1]
    login = "--from-literal=username=admin", "--from-literal=password=mock"
    site.plane.kubectl("--namespace", NAMESPACE, "create", "secret", "generic", "ocs0", *login)
    fields = {"driver": "Polatis", "endpoint": endpoint, "credentialsSecret": "ocs0", "linkUpTime": "0s"}
    patch = [{"op": "add", "path": f"/spec/switches/0/{name}", "value": value} for name, value in fields.items()]
    site.kubectl("patch", "ocsfabric", "main", "--type=json", "-p", json.dumps(patch))
    site.reader.follow(uncordon)
    until(site.borrows_all)
    assert site.guaranteed() == moved > elsewhere
    assert elsewhere.isdisjoint(site.cuts())


def test_lose_a_node(site):
    fail, look, restart, mend = BLOCKS["Lose a node"]
    circuits = site.guaranteed()
    site.reader.follow(fail, look)
    assert site.guaranteed() == circuits
    site.reader.follow(restart)
    until(lambda: sorted(site.pods().values()) == ["b1-a", "b1-b", "b2-a", "b2-b"])
    site.job_when("gpt", "Degraded", "False")
    site.reader.follow(mend)
    until(site.borrows_all)
    until(lambda: len(site.kubectl("get", "pods", "-o", "name").stdout.split()) == 4)


def test_measure_a_profile(site, undisturbed):
    site.do("Measure a profile")
    assert site.ready("gpt")["spec"].keys() & {"model", "profile"} == {"profile"}


def test_route_the_blocks(site, undisturbed):
    site.do("Route the blocks")


def test_upgrade(site, undisturbed):
    old_pods = set(site.kubelet.running)
    changes = site.logged(NEW_SWITCH_CHANGES)
    site.do("Upgrade")
    until(lambda: old_pods.isdisjoint(site.kubelet.running))
    until(lambda: len(site.logged("leading, as")) == 2)
    assert changes and site.logged(NEW_SWITCH_CHANGES) == changes


def test_back_up_and_restore(site, undisturbed):
    back_up, stop, restore = BLOCKS["Back up and restore"]
    changes = site.logged(NEW_SWITCH_CHANGES)
    old_uid = site.get("trainingjob", "gpt")["metadata"]["uid"]
    site.reader.follow(back_up, stop)
    until(lambda: not any("controller" in pod for pod in list(site.kubelet.running)))
    site.kubectl("delete", "ocsfabrics,trainingjobs,ocsallocations,ocsconfigs", "--all")
    site.reader.follow(restore)
    assert site.get("trainingjob", "gpt")["metadata"]["uid"] != old_uid
    until(site.borrows_all)
    assert changes and site.logged(NEW_SWITCH_CHANGES) == changes
