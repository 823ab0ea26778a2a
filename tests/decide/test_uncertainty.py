import pytest

from delta_ocs import iteration_seconds, plan
from delta_ocs.fabric.ports import count_links
from delta_operator.api.allocation import OCSAllocation
from delta_operator.api.fabric import OCSFabric
from delta_operator.api.job import TrainingJob
from delta_operator.decide.state.translate import problem_of
from tests.decide.support import Cluster, fabric, job

STAGE = {"forward": "20ms", "backward": "40ms", "gradientSize": "1G"}
MODEL = {"preset": "llama-3.1-8b", "sequenceLength": 4096}


def site_with(rate_control=False, **spec):
    """Two replicas whose first two stages share a link."""
    profile = {"activationSize": "20M", "stages": [STAGE]}
    site = fabric(ports=8, rateControl=rate_control, lending={"enabled": False})
    return Cluster(site, job("j", "aab ccd", **{"profile": profile} | spec))


def loss_by_planning_each_case(site, scales):
    [held] = site.holders()
    blocks = {block.name: block for block in site.all(OCSFabric)[0].spec.blocks}
    exact = held.spec.admitted_spec.model_copy(update={"uncertainty": "0%"})
    losses = []
    for scale in scales:
        true_job = held.job.scaled(scale)
        best = plan(problem_of(exact, true_job, blocks, rate_control=False))
        losses.append(iteration_seconds(true_job, count_links(held.circuits)) / best.iteration_seconds - 1)
    return max(losses)


def test_the_status_has_the_worst_loss():
    site = site_with(uncertainty="80%", slowdownTolerance="5%")
    status = site.status("j")
    assert status.uncertainty == 0.8
    assert 0 < status.guaranteed.worst_loss == pytest.approx(loss_by_planning_each_case(site, (0.2, 0.6, 1, 1.4, 1.8)))


@pytest.mark.parametrize(
    ("spec", "uncertainty"),
    [
        ({}, None),
        ({"profile": None, "model": MODEL}, 0.3),
        ({"profile": None, "model": MODEL, "uncertainty": "0%"}, None),
        ({"profile": None, "model": MODEL, "solver": {"algorithm": "PropAlloc"}}, None),
    ],
)
def test_an_estimate_that_auto_plans_is_uncertain_by_default(spec, uncertainty):
    assert site_with(**spec).status("j").uncertainty == uncertainty


def test_a_baseline_claims_no_worst_loss():
    assert site_with(uncertainty="30%", solver={"algorithm": "PropAlloc"}).status("j").guaranteed.worst_loss is None


def test_joint_fails_with_the_cause():
    site = site_with(rate_control=True, uncertainty="5%", solver={"algorithm": "Joint"})
    assert site.status("j").phase == "Failed"
    assert "set its uncertainty to 0%" in site.condition("j", "Admitted").message


def test_a_lost_circuit_shows_in_the_worst_loss():
    site = site_with(uncertainty="30%")
    before = site.status("j").guaranteed.worst_loss
    switches = [{"name": "ocs0", "driver": "Mock", "disabledPorts": [3]}, {"name": "ocs1", "driver": "Mock"}]
    site.put(fabric(ports=8, switches=switches, lending={"enabled": False}))
    assert site.holders()[0].missing
    assert site.status("j").guaranteed.worst_loss > before + 0.01


def test_a_rebuilt_allocation_has_the_same_worst_loss():
    site = site_with(uncertainty="80%", slowdownTolerance="5%")
    before = site.status("j").guaranteed
    site.delete("OCSAllocation", site.all(OCSAllocation)[0].key)
    assert site.status("j").guaranteed == before


def test_a_job_admitted_with_exact_times_is_not_planned_again_under_the_default():
    site = site_with(profile=None, model=MODEL, uncertainty="0%")
    circuits = site.circuits("j")
    [stored], [tenants] = site.all(OCSAllocation), site.all(TrainingJob)
    spec = tenants.spec.model_copy(update={"uncertainty": None})
    site.objects["TrainingJob", tenants.key] = tenants.model_copy(update={"spec": spec})
    admitted = stored.spec.model_copy(update={"admitted_spec": spec})
    site.objects["OCSAllocation", stored.key] = stored.model_copy(update={"spec": admitted})
    assert not site.step().writes
    assert site.circuits("j") == circuits


def test_loans_to_an_uncertain_job_have_no_rates_for_exact_times():
    def granted(uncertainty):
        site = Cluster(fabric(gpus=16, ports=8, rateControl=True), job("j", "ab", uncertainty=uncertainty))
        status = site.status("j")
        assert status.granted.ports > status.guaranteed.ports and status.guaranteed.rates
        return status.granted

    assert granted("0%").rates and granted("10%").rates is None
