"""From kubectl to the mock switch, through the real controller and driver."""

import json

import pytest

from testbed.cluster.waiting import until
from tests.cluster.support import condition, requests_served

pytestmark = pytest.mark.usefixtures("controller", "driver")

WRITES = {"POST", "PUT", "PATCH", "APPLY", "DELETE"}
OURS = {"ocsfabrics", "trainingjobs", "ocsallocations", "ocsconfigs"}


@pytest.fixture
def running(site):
    """The job "first", Ready on blocks b0 and b1, and its circuits."""
    site.apply_fabric()
    site.apply_job("first")
    site.ready("first")
    circuits = site.circuits()
    assert circuits
    return circuits


def test_a_job_comes_up_and_its_deletion_frees_its_ports(site, driver, running):
    job = site.get("trainingjob", "first")
    assert job["status"]["phase"] == "Ready"
    assert job["status"]["guaranteed"]["links"] == [{"a": "b0", "b": "b1", "circuits": len(running)}]
    assert site.switched(driver, "connecting") == sorted(running)
    assert site.get("ocsconfig", site.config_name)["status"]["circuitsUp"] == len(running)
    assert not job["metadata"].get("finalizers")
    assert set(job["metadata"]["annotations"]) == {"kubectl.kubernetes.io/last-applied-configuration"}
    until(lambda: ("Normal", "CircuitsUp") in site.events(job))
    events = site.events(job)
    assert ("Normal", "Admitted") in events
    assert len(set(events)) == len(events)

    site.kubectl("delete", "trainingjob", "first")
    until(lambda: not site.circuits())
    assert site.switched(driver, "disconnecting") == sorted(running)
    assert site.members("ocsallocations") == []
    until(lambda: site.get("ocsfabric", site.name)["status"]["total"]["freePorts"] == 16)


def test_kubectl_shows_rounded_figures_and_the_status_keeps_them_whole(site, running):
    granted = site.get("trainingjob", "first")["status"]["granted"]
    header, row = site.kubectl("get", "trainingjobs", "-o", "wide").stdout.splitlines()
    cells = dict(zip(header.split(), row.split()))
    assert cells["ITERATION"] == f"{granted['iterationSeconds'] * 1000:.4g}ms"
    assert cells["NCT"] == f"{granted['nct']:.2f}"
    assert cells["IDEAL"].endswith("ms")
    assert granted["iterationSeconds"] != round(granted["iterationSeconds"], 4)


def test_a_job_waits_for_gpus_and_starts_by_itself(site, running):
    site.apply_job("second", ["b1", "b2"])
    job = site.job_when("second", "Admitted", "False", "WaitingForGPUs")
    assert job["status"]["phase"] == "Pending"
    assert site.circuits() == running
    until(lambda: ("Normal", "WaitingForGPUs") in site.events(job))

    site.kubectl("delete", "trainingjob", "first")
    site.ready("second")
    assert set(site.circuits().values()) == {"second"}


def test_a_job_may_come_before_its_fabric(site):
    site.apply_job("early")
    job = site.job_when("early", "Admitted", "False", "FabricMissing")
    until(lambda: ("Warning", "FabricMissing") in site.events(job))
    site.apply_fabric()
    site.ready("early")


def test_deleting_the_fabric_cuts_nothing(site, driver, running):
    site.kubectl("delete", "ocsfabric", site.name)
    site.apply_job("second", ["b2", "b3"])
    site.job_when("second", "Admitted", "False", "FabricMissing")
    assert site.circuits() == running
    assert site.get("trainingjob", "first")["status"]["phase"] == "Ready"

    site.apply_fabric()
    site.ready("second")
    assert site.circuits().items() > running.items()
    assert site.switched(driver, "disconnecting") == []


def test_deleting_an_ocsconfig_cuts_nothing(site, driver, running):
    uid = site.get("ocsconfig", site.config_name)["metadata"]["uid"]
    site.kubectl("delete", "ocsconfig", site.config_name, "--wait=false")
    assert site.circuits() == running
    assert site.get("ocsconfig", site.config_name)["metadata"]["uid"] != uid
    assert site.switched(driver, "disconnecting") == []
    assert site.switched(driver, "connecting") == sorted(running)


def test_an_edit_is_planned_again(site, driver, running):
    site.apply_job("first", ["b0", "b2"])
    (link,) = site.ready("first")["status"]["guaranteed"]["links"]
    assert (link["a"], link["b"]) == ("b0", "b2")
    assert site.circuits().keys().isdisjoint(running)
    assert site.switched(driver, "disconnecting") == sorted(running)


def test_an_edit_that_cannot_be_planned_takes_nothing(site, driver, running):
    guaranteed = site.get("trainingjob", "first")["status"]["guaranteed"]
    site.apply_job("first", ["b0", "nowhere"])
    job = site.job_when("first", "SpecAccepted", "False")
    assert (job["status"]["phase"], job["status"]["guaranteed"]) == ("Ready", guaranteed)
    assert site.circuits() == running
    assert site.switched(driver, "disconnecting") == []
    until(lambda: ("Warning", condition(job, "SpecAccepted")[1]) in site.events(job))


def test_a_fabric_edit_that_renumbers_ports_in_use_is_refused_with_an_event(site, running):
    site.apply_fabric(blocks=[{"name": f"b{index}", "gpus": 4, "ports": 4} for index in (3, 2, 1, 0)])
    until(lambda: condition(site.get("ocsfabric", site.name), "SpecAccepted")[0] == "False")
    fabric = site.get("ocsfabric", site.name)
    until(lambda: ("Warning", condition(fabric, "SpecAccepted")[1]) in site.events(fabric))
    assert site.circuits() == running


def test_restarts_change_nothing_and_nothing_is_written_at_rest(site, control_plane, controller, driver, running):
    site.apply_job("second")
    waiting = site.job_when("second", "Admitted", "False", "WaitingForGPUs")
    until(lambda: site.events(waiting))
    writes = requests_served(control_plane, WRITES, OURS | {"events"})

    # Each process lists at start, then Kopf lists, and a second later the process lists again.
    for process, resource in ((driver, "ocsconfigs"), (controller, "ocsfabrics")):
        assert process.stop() == 0
        lists = requests_served(control_plane, {"LIST"}, {resource})
        process.start()
        until(lambda r=resource, n=lists: requests_served(control_plane, {"LIST"}, {r}) >= n + 3)
    assert requests_served(control_plane, WRITES, OURS | {"events"}) == writes
    assert site.switched(driver, "disconnecting") == []


def test_a_job_deleted_while_the_controller_is_dead_is_released(site, controller, running):
    controller.popen.kill()
    site.kubectl("delete", "trainingjob", "first")
    site.apply_job("second")
    controller.start()
    site.ready("second")
    assert [each["spec"]["job"]["name"] for each in site.members("ocsallocations")] == ["second"]


def test_a_hand_edit_of_an_ocsconfig_is_undone(site, running):
    site.kubectl("patch", "ocsconfig", site.config_name, "--type=merge", "-p", json.dumps({"spec": {"circuits": []}}))
    until(lambda: site.circuits() == running)


def test_both_processes_outlive_an_api_server_restart(site, control_plane, driver, running):
    control_plane.restart_api_server()
    site.apply_job("second", ["b2", "b3"])
    site.ready("second")
    assert site.switched(driver, "disconnecting") == []
