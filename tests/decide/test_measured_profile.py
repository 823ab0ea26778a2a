"""A job's profile is put right while its pods run."""

from delta_ocs.fabric.ports import count_links
from tests.decide.site import Site, indexed
from tests.decide.support import job


def with_sizes(activation, gradient, **spec):
    stage = {"forward": "10ms", "backward": "20ms", "gradientSize": gradient}
    return job("j", "ab cd", profile={"activationSize": activation, "stages": [stage]}, **spec)


def running(first, **fabric):
    site = Site(first, **{"lending": {"enabled": False}} | fabric)
    site.add(indexed(0))
    site.outcomes()
    return site


def test_the_job_keeps_its_circuits_and_gets_the_new_prediction():
    site = running(with_sizes("1Mi", "8Gi"))
    circuits = site.circuits("j")
    before = site.status("j").granted.iteration_seconds
    measured = with_sizes("1Gi", "1Mi")
    afresh = running(measured)
    assert count_links(circuits) - count_links(afresh.circuits("j"))

    site.put(measured)
    assert (site.condition("j", "SpecAccepted").status, site.circuits("j")) == ("True", circuits)
    assert site.condition("j", "WiringLimited") is None
    after = site.status("j").granted.iteration_seconds
    assert after != before
    assert after > afresh.status("j").granted.iteration_seconds


def test_an_edit_of_more_than_the_figures_still_waits():
    site = running(with_sizes("1Mi", "8Gi"))
    site.put(with_sizes("1Gi", "1Mi", microBatches=5))
    assert site.condition("j", "SpecAccepted").reason == "PodsRunning"


def test_a_job_with_no_rates_gets_none_from_keeping_its_circuits():
    solver = {"algorithm": "Topo"}
    site = running(with_sizes("1Mi", "8Gi", solver=solver), rateControl=True)
    assert site.status("j").guaranteed.rates is None
    site.put(with_sizes("1Gi", "1Mi", solver=solver))
    assert site.condition("j", "SpecAccepted").status == "True"
    assert site.status("j").guaranteed.rates is None


def test_the_job_may_borrow_what_its_new_plan_would_have_added():
    """Its own search has covered those ports, but it has not been given that search's plan."""

    def syncing(*sizes):
        stages = [{"forward": "10ms", "backward": "20ms", "gradientSize": size} for size in sizes]
        return job("j", "ab cd", profile={"activationSize": 0, "stages": stages})

    site = running(syncing("8Gi", "1Ki"), lending={"enabled": True}, gpus=4, ports=4)
    circuits = site.circuits("j")
    site.put(syncing("1Ki", "8Gi"))
    status = site.status("j")
    assert status.guaranteed.ports == 2 * len(circuits)
    assert status.granted.iteration_seconds < 0.5 * status.guaranteed.iteration_seconds
