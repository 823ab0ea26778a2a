"""No former leader, tenant or large fabric stops the rest."""

import json
from datetime import timedelta

import pytest

from delta_operator.api.fabric import OCSFabric
from delta_operator.decide.phases import granting
from delta_operator.decide.phases.admission import MAX_SOLVE_ATTEMPTS
from delta_operator.decide.planning.work import NotReady, WorkFailed
from delta_operator.decide.state.memory import remembered
from tests.decide.support import RUN, Cluster, fabric, job, unplaced

ETCD_BYTES = 1536 * 1024


def full(name, placement="a b", **spec):
    return job(name, placement, per_stage=8, **spec)


@pytest.mark.parametrize(("gpus", "outcome"), [(8, "Pending"), (16, "Ready")], ids=["GPUs", "ports alone"])
def test_a_late_grant_yields_to_what_has_been_published(gpus, outcome):
    former = Cluster(fabric(gpus=gpus, lending={"enabled": False}))
    former.put(full("late"), settle=False)
    grant = former.step(writes=0).writes[0]
    late = former.objects["TrainingJob", "team/late"]

    cluster = Cluster(fabric(gpus=gpus, lending={"enabled": False}), job("other", "c"), full("published"))
    before = cluster.circuits("published")
    cluster.objects["TrainingJob", "team/late"] = late.model_copy()
    cluster.delete("TrainingJob", "team/other", settle=False)
    cluster.objects.pop(next(key for key in cluster.objects if key[1].startswith("team.other.")))
    cluster.land_late(grant)
    assert [notice.reason for notice in cluster.step().notices] == ["BookedTwice"]
    cluster.settle(RUN)
    assert (cluster.circuits("published"), cluster.status("late").phase) == (before, outcome)


@pytest.mark.parametrize(("blocks", "outcome"), [("ab", "Failed"), ("bca", "Ready")], ids=["removed", "renumbered"])
def test_a_late_grant_for_an_earlier_fabric_is_withdrawn(blocks, outcome):
    former = Cluster(fabric("abc"))
    former.put(full("late", "a c"), settle=False)
    grant = former.step(writes=0).writes[0]

    cluster = Cluster(fabric(blocks))
    cluster.objects["TrainingJob", "team/late"] = former.objects["TrainingJob", "team/late"]
    cluster.land_late(grant)
    cluster.settle(RUN)
    on_time = Cluster(fabric(blocks), full("late", "a c"))
    assert (cluster.status("late").phase, cluster.circuits()) == (outcome, on_time.circuits())


@pytest.mark.parametrize("then", ["nothing", "an edit", "a new fabric"])
def test_a_job_too_large_to_record_stays_failed_and_reserves_nothing(monkeypatch, then):
    cluster = Cluster(fabric())
    monkeypatch.setattr(granting, "MAX_OBJECT_BYTES", 1360)
    cluster.put(unplaced("huge", 32))
    assert cluster.status("huge").phase == "Failed"
    cluster.put(unplaced("first", 1))
    if then == "an edit":
        cluster.put(unplaced("huge", 32, microBatches=5))
    elif then == "a new fabric":
        cluster.delete("OCSFabric", "main")
        cluster.put(fabric())
    cluster.put(unplaced("second", 1))
    assert [cluster.status(name).phase for name in ("huge", "first", "second")] == ["Failed", "Ready", "Ready"]
    assert "bytes to record" in cluster.condition("huge", "Admitted").message


def test_a_job_whose_solve_crashed_keeps_its_place_for_a_few_attempts():
    def crashing(attempts):
        def run(work):
            if work.tenant == "team":
                raise WorkFailed("the solve crashed", attempts)
            return RUN(work)

        return run

    cluster = Cluster(fabric())
    cluster.put(full("crashed"), full("younger", namespace="other"), settle=False)
    cluster.settle(crashing(1))
    assert (cluster.condition("crashed", "Admitted").reason, cluster.status("younger", "other").phase) == (
        "SolveFailed",
        "Pending",
    )
    cluster.settle(crashing(MAX_SOLVE_ATTEMPTS))
    assert (cluster.status("crashed").phase, cluster.status("younger", "other").phase) == ("Failed", "Ready")


@pytest.mark.parametrize("parked", [full("early", "a z"), full("early", "c d")], ids=["Failed", "placed elsewhere"])
def test_an_edit_does_not_carry_a_job_s_age_to_other_gpus(parked):
    cluster = Cluster(fabric(), full("running"), full("busy", "c d"), parked, full("patient"))
    cluster.now += timedelta(minutes=1)
    cluster.put(full("early"))
    cluster.delete("TrainingJob", "team/running")
    assert (cluster.status("patient").phase, cluster.status("early").phase) == ("Ready", "Pending")


def test_solves_for_admission_are_urgent_and_those_for_loans_are_not():
    def asked_for():
        asked = []

        def run(work):
            asked.append((work.tenant, work.is_urgent))
            raise NotReady

        cluster.step(run)
        return set(asked)

    cluster = Cluster(fabric(gpus=16, lending={"enabled": False}))
    cluster.put(full("one", microBatches=7), settle=False)
    assert asked_for() == {("team", True)}
    cluster.settle(RUN)
    cluster.put(fabric(gpus=16), settle=False)
    assert asked_for() == {("team", False)}


def test_remembered_results_are_bounded_in_bytes():
    calls = []

    @remembered(mebibytes=1, size_of=len)
    def block_of(size):
        calls.append(size)
        return bytes(size)

    for size in (600_000, 600_000, 600_001, 600_000, 2**21, 2**21):
        block_of(size)
    assert calls == [600_000, 600_001, 600_000, 2**21, 2**21]


@pytest.mark.parametrize("shape", ["cabled", "many blocks"])
def test_a_fabric_at_the_limits_fits_in_etcd_with_its_status(shape):
    if shape == "cabled":
        names = [f"block-{number}" for number in range(256)]
        cables = [{"block": name, "firstPort": 1 + index, "count": 1} for index, name in enumerate(names)]
        large = fabric(names, 8, 64, [{"name": f"ocs{n}", "driver": "Mock", "cabling": cables} for n in range(64)])
    else:
        names = [f"block-{number}" for number in range(8192)]
        large = fabric(names, 8, 0, 1)
    cluster = Cluster(large, unplaced("one", 8))
    stored = cluster.objects["OCSFabric", "main"]
    assert len(json.dumps(stored.to_json(), separators=(",", ":"))) < ETCD_BYTES - 100_000
    assert OCSFabric.model_validate(stored.to_json()).status.spec_in_force == large.spec
    assert cluster.status("one").phase == "Ready"
