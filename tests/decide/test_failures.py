import pytest

from delta_ocs import iteration_seconds
from tests.decide.support import RUN, Cluster, cabled, fabric, job

OFF = {"enabled": False}


def two_switches(*disabled, names="xy", **spec):
    return fabric("ab", 16, 8, [cabled(name, disabled * (name == "x"), a=4, b=4) for name in names], **spec)


def wide(name):
    return job(name, "a b", per_stage=8)


@pytest.mark.parametrize("cause", ["disabled", "failed"])
def test_a_lost_port_moves_its_circuit_and_no_other(cause):
    cluster = Cluster(two_switches(lending=OFF), wide("one"))
    before = cluster.circuits("one")
    if cause == "disabled":
        cluster.put(two_switches(1, lending=OFF), settle=False)
    else:
        cluster.report("x", failedPorts=[1])
    cluster.step()
    assert (cluster.status("one").phase, cluster.condition("one", "Degraded").status) == ("Ready", "True")
    cluster.settle(RUN)
    assert before - cluster.circuits("one") == {("x", 1, 9)}
    assert (len(cluster.circuits("one")), cluster.condition("one", "Degraded").status) == (4, "False")
    assert cluster.objects["OCSFabric", "main"].status.total.free_ports == 16 - 8 - 1


def test_with_no_free_port_a_loan_is_recalled():
    cluster = Cluster(two_switches(), wide("one"))
    cluster.put(two_switches(1))
    status = cluster.status("one")
    assert (status.guaranteed.ports, status.granted.ports, cluster.condition("one", "Degraded").status) == (
        8,
        14,
        "False",
    )


def test_with_no_port_at_all_it_is_degraded_with_its_new_time_and_recovers():
    cluster = Cluster(two_switches(), wide("one"), wide("two"))
    healthy, other = cluster.status("one").guaranteed, cluster.circuits("two")
    cluster.put(two_switches(1))
    degraded = cluster.status("one").guaranteed
    assert degraded.iteration_seconds == pytest.approx(iteration_seconds(cluster.holders()[0].job, {("a", "b"): 3}))
    assert f"takes {degraded.iteration_seconds * 1000:.4g}ms" in cluster.condition("one", "Degraded").message
    assert (cluster.status("one").phase, cluster.circuits("two")) == ("Ready", other)
    cluster.put(two_switches())
    assert (cluster.status("one").guaranteed, cluster.condition("one", "Degraded").status) == (healthy, "False")


def test_a_link_with_no_circuit_left_has_no_time():
    cluster = Cluster(fabric("ab", switches=[cabled("x", a=1, b=1)]), job("one"))
    cluster.put(fabric("ab", switches=[cabled("x", [1], a=1, b=1)]))
    assert cluster.status("one").guaranteed.iteration_seconds is None
    assert "a and b have no circuit" in cluster.condition("one", "Degraded").message


def test_a_switch_that_leaves_an_explicit_cabling_is_emptied():
    cluster = Cluster(two_switches(), wide("one"))
    kept = {circuit for circuit in cluster.circuits("one") if circuit[0] == "y"}
    cluster.put(two_switches(names="y"))
    assert kept < cluster.circuits("one") == {("y", port, port + 8) for port in (1, 2, 3, 4)}
    assert ("OCSConfig", "main.x") not in cluster.objects


def test_a_port_leaves_the_driver_s_cabling_only_once_its_circuit_is_gone():
    cluster = Cluster(fabric("ab", switches=[cabled("x", a=4, b=4)]), job("one"))
    cluster.delete("TrainingJob", "team/one", settle=False)
    cluster.put(fabric("ab", switches=[cabled("x", a=1, b=1)]), settle=False)
    cluster.step()
    assert sum(cable.count for cable in cluster.objects["OCSConfig", "main.x"].spec.cabling) == 8
    cluster.settle(RUN)
    assert sum(cable.count for cable in cluster.objects["OCSConfig", "main.x"].spec.cabling) == 2


@pytest.mark.parametrize("edit", [{"portGbps": 200}, {"rateControl": False}])
def test_a_fabric_edit_renews_predictions_and_moves_nothing(edit):
    cluster = Cluster(two_switches(rateControl=True), wide("one"))
    before, circuits = cluster.status("one"), cluster.circuits("one")
    cluster.put(two_switches(**{"rateControl": True} | edit))
    after = cluster.status("one")
    assert cluster.circuits("one") == circuits
    if "portGbps" in edit:
        assert (
            after.granted.iteration_seconds < after.guaranteed.iteration_seconds < before.guaranteed.iteration_seconds
        )
    else:
        assert (bool(before.granted.rates), after.guaranteed.rates, after.granted.rates) == (True, None, None)


def test_a_ring_that_the_switches_cannot_build_says_so():
    cluster = Cluster(fabric("abc", 16, 16, 16), job("ring", "a b c", per_stage=16))
    assert [link.circuits for link in cluster.status("ring").guaranteed.links] == [5, 5, 5]
    assert cluster.condition("ring", "WiringLimited").status == "True"
