"""`deltactl compare`, held against `deltactl plan` on inputs that are edited to match each arm."""

import json
from collections import Counter
from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from delta_operator.api.fabric import FabricSpec
from delta_operator.decide.state.layout import layout_of
from delta_operator.report.compare_ports import with_fewer_ports
from tests.api.inputs import edited
from tests.cli.reports import report
from tests.cli.running import KINDS_OF_JOB, deltactl, listed, ring, rows, state_of

LENDING = Path(__file__).parents[2] / "examples/lending"
SHARED, BORROWER, NEWCOMER = (
    yaml.safe_load((LENDING / f"{name}.yaml").read_text()) for name in ("fabric", "borrower", "newcomer")
)
ALGORITHMS = ("Auto", "PropAlloc", "SqrtAlloc", "IterHalve")


def compare(*items, options=()):
    return deltactl("compare", "-", *options, stdin=listed(*items))


def arms_of(*items):
    """Of the first fabric, by share and algorithm. Auto for exact times is "exact"."""
    arms = json.loads(compare(*items, options=["-o", "json"]).stdout)["fabrics"][0]["arms"]
    return {(arm["share"], "exact" if arm["exactTimes"] else arm["algorithm"]): arm for arm in arms}


def statuses(*items):
    return [each["status"] for each in state_of(*items) if each["kind"] == "TrainingJob"]


def with_ports(fabric, ports):
    return edited(fabric, {f"spec.blocks.{index}.ports": ports for index in range(len(fabric["spec"]["blocks"]))})


def figures(topology):
    return pytest.approx(topology["iterationSeconds"]), topology["ports"]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_each_arm_is_what_plan_gives_for_the_same_placements_and_fewer_ports(algorithm):
    fabric = with_ports(SHARED, 19)
    arms = arms_of(fabric, BORROWER, NEWCOMER)
    jobs = []
    for job, status in zip((BORROWER, NEWCOMER), statuses(fabric, BORROWER, NEWCOMER)):
        jobs.append(edited(job, {"spec.placement": status["placement"], "spec.solver": {"algorithm": algorithm}}))
    for share, ports in ((1, 19), (0.5, 9), (0.25, 4)):
        arm = arms[share, algorithm]
        assert arm["fabricPorts"] == 3 * ports
        for column, enabled in (("guaranteed", False), ("withLending", True)):
            planned = statuses(edited(with_ports(fabric, ports), {"spec.lending.enabled": enabled}), *jobs)
            for compared, status in zip(arm["jobs"], planned, strict=True):
                assert figures(status["granted"]) == (compared[column]["iterationSeconds"], compared[column]["ports"])
            first, second = (each["granted"]["iterationSeconds"] / each["idealSeconds"] for each in planned)
            assert arm[column]["slowdown"] == pytest.approx((24 * first + 16 * second) / 40 - 1)
            assert arm[column]["ports"] == sum(each["granted"]["ports"] for each in planned)


@pytest.mark.parametrize("kind", KINDS_OF_JOB)
def test_every_kind_of_job_is_compared_and_auto_is_never_behind(kind):
    fabric, job = KINDS_OF_JOB[kind]
    arms = arms_of(with_ports(fabric, 12), job)
    assert len(arms) == 12
    for (share, _), arm in arms.items():
        assert arms[share, "Auto"]["guaranteed"]["slowdown"] <= arm["guaranteed"]["slowdown"] + 1e-6
        assert -1e-6 <= arm["withLending"]["slowdown"] <= arm["guaranteed"]["slowdown"]


def test_a_job_that_cannot_run_is_not_dropped_from_a_total_in_silence():
    quarter = arms_of(SHARED, BORROWER, NEWCOMER)[0.25, "Auto"]
    assert quarter["guaranteed"]["slowdown"] is quarter["withLending"]["slowdown"] is None
    assert "entitled to 1 of its ports" in quarter["jobs"][0]["reason"]
    result = compare(SHARED, BORROWER, NEWCOMER)
    assert result.exit_code == 0
    _, jobs, slowdown, *_ = rows(result.stdout)["quarter (6)"]
    assert (jobs, slowdown[-1]) == ("1/2", "*")
    assert result.stdout.count("default/borrower cannot run with a quarter of the ports: block b0") == 1


def test_a_job_that_waits_for_gpus_is_named_and_gives_exit_1():
    late = edited(BORROWER, {"metadata.name": "late"})
    result = compare(SHARED, BORROWER, NEWCOMER, late)
    assert result.exit_code == 1
    assert "2 of its 3 jobs" in result.stdout
    assert "default/late is left out of every figure. WaitingForGPUs" in result.stdout


def test_a_saved_cluster_is_planned_afresh_where_its_jobs_are():
    by_baseline = edited(BORROWER, {"spec.solver": {"algorithm": "IterHalve"}})
    assert arms_of(*state_of(SHARED, by_baseline, NEWCOMER)) == arms_of(SHARED, BORROWER, NEWCOMER)


def test_a_report_on_one_namespace_says_that_others_hold_ports():
    state = state_of(SHARED, BORROWER, edited(NEWCOMER, {"metadata.namespace": "other"}))
    assert "Jobs that are not compared hold 16 GPUs" in report(*state, options=["-n", "default"])


def test_cordons_and_lowered_caps_do_not_keep_out_jobs_that_run():
    fabric, *rest = state_of(SHARED, BORROWER, NEWCOMER)
    closing = {
        "spec.blocks.0.cordoned": True,
        "spec.switches.0.cordoned": True,
        "spec.tenants": [{"namespace": "default", "maxGPUs": 8}],
    }
    assert arms_of(edited(fabric, closing), *rest) == arms_of(SHARED, BORROWER, NEWCOMER)
    assert "Cordoned parts count as in service" in compare(edited(fabric, closing), *rest).stdout


def test_an_edit_that_waits_is_not_compared():
    state = state_of(SHARED, BORROWER)
    result = compare(*state, edited(BORROWER, {"spec.gpus": 96}))
    assert result.exit_code == 1
    assert "default/borrower is compared as it was admitted" in result.stderr
    assert result.stdout == compare(*state).stdout


def test_each_fabric_is_compared_by_itself():
    other, job = ring()
    stray = edited(job, {"metadata.name": "stray", "spec.fabric": "elsewhere"})
    result = compare(SHARED, other, BORROWER, job, stray, options=["-o", "json"])
    assert result.exit_code == 1
    found = json.loads(result.stdout)
    assert [fabric["arms"] for fabric in found["fabrics"]] == [
        list(arms_of(SHARED, BORROWER).values()),
        list(arms_of(other, job).values()),
    ]
    assert [each["reason"] for each in found["leftOut"]] == ["Its OCSFabric, elsewhere, is not in the input."]


def test_a_fabric_without_jobs_has_nothing_to_compare():
    result = compare(SHARED)
    assert (result.exit_code, "nothing to compare" in result.stdout) == (0, True)


@pytest.mark.parametrize(
    ("items", "options", "cause"),
    [
        ([BORROWER], [], "found no OCSFabric"),
        ([SHARED, BORROWER], ["--time-limit", "soon"], "--time-limit"),
        ([SHARED, BORROWER], ["--report", "no/such/folder.html"], "--report"),
        ([with_ports(SHARED, 2048), BORROWER], [], "the limit is 2,048"),
    ],
)
def test_bad_input_gives_exit_2(items, options, cause):
    result = compare(*items, options=options)
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr


def test_the_ports_that_uncertainty_costs_are_shown():
    arms = arms_of(SHARED, BORROWER, NEWCOMER)
    exact = statuses(SHARED, *(edited(job, {"spec.uncertainty": "0%"}) for job in (BORROWER, NEWCOMER)))
    assert arms[1, "exact"]["guaranteed"]["ports"] == sum(each["guaranteed"]["ports"] for each in exact)
    assert arms[1, "exact"]["guaranteed"]["ports"] < arms[1, "Auto"]["guaranteed"]["ports"]


def test_under_rate_control_the_baselines_get_rates_too():
    # Both stages' syncs share each link, and the first has a long step to follow. So it pays to let that one go first.
    stage = {"forward": "100ms", "backward": "200ms", "gradientSize": "9G"}
    sharing = {
        "spec.profile.stages": [stage | {"optimizer": "1s"}, stage],
        "spec.placement.replicas": [{"blocks": [f"b{index}"] * 2} for index in range(3)],
    }
    fabric, job = ring(sharing, {"spec.rateControl": True} | {f"spec.blocks.{index}.gpus": 8 for index in range(3)})
    compared = arms_of(fabric, job)[1, "PropAlloc"]["jobs"][0]["guaranteed"]
    (unpaced,) = statuses(fabric, edited(job, {"spec.solver": {"algorithm": "PropAlloc"}}))
    assert compared["ports"] == unpaced["guaranteed"]["ports"]
    assert compared["iterationSeconds"] < unpaced["guaranteed"]["iterationSeconds"]


def test_spelling_out_the_cabling_changes_no_figure():
    switches = [{"name": f"ocs{index}", "driver": "Mock"} for index in range(3)]
    dealt = edited(with_ports(SHARED, 19), {"spec.switches": switches})
    cablings = [each["spec"]["cabling"] for each in state_of(dealt) if each["kind"] == "OCSConfig"]
    cabled = edited(dealt, {f"spec.switches.{index}.cabling": each for index, each in enumerate(cablings)})
    assert arms_of(cabled, BORROWER) == arms_of(dealt, BORROWER)


def test_disabled_ports_are_not_counted():
    fabric = edited(with_ports(SHARED, 16), {"spec.switches.0.disabledPorts": [1, 2, 3, 17, 2000]})
    arms = arms_of(fabric, BORROWER)
    assert [arms[share, "Auto"]["fabricPorts"] for share in (1, 0.5, 0.25)] == [44, 23, 12]


@st.composite
def cabled_fabrics(draw):
    names = ["a", "b", "c"]
    switches = []
    ports = Counter()
    for index in range(draw(st.integers(1, 4))):
        cabling = []
        first = 1
        for block in draw(st.lists(st.sampled_from(names), max_size=5)):
            count = draw(st.integers(1, 9))
            cabling.append({"block": block, "firstPort": first, "count": count})
            ports[block] += count
            first += count + draw(st.integers(0, 2))
        disabled = draw(st.lists(st.integers(1, 30), max_size=20))
        switches.append({"name": f"s{index}", "driver": "Mock", "cabling": cabling, "disabledPorts": disabled})
    blocks = [{"name": name, "gpus": 8, "ports": ports[name] + draw(st.integers(0, 3))} for name in names]
    return FabricSpec.model_validate({"portGbps": 400, "blocks": blocks, "switches": switches})


@settings(max_examples=100)
@given(cabled_fabrics(), st.sampled_from([2, 4]))
def test_each_block_keeps_its_share_of_cables_and_of_disabled_ports(spec, divisor):
    before = layout_of(spec)
    after = layout_of(FabricSpec.model_validate(with_fewer_ports(spec, divisor).model_dump()))
    for block in before.blocks:
        old = {port for port, end in before.cabling.block_at.items() if end == block}
        new = {port for port, end in after.cabling.block_at.items() if end == block}
        assert after.blocks[block].ports == before.blocks[block].ports // divisor
        assert len(new) == len(old) // divisor
        assert len(new & after.disabled) == len(old & before.disabled) // divisor
        assert Counter(switch for switch, _ in new) <= Counter(switch for switch, _ in old)
