"""A job's profile is put right while its pods run."""

from delta_ocs.fabric.ports import count_links
from tests.decide.site import Site, indexed
from tests.decide.support import job


def with_sizes(activation, gradient, **spec):
    stage = {"forward": "10ms", "backward": "20ms", "gradientSize": gradient}
    return job("j", "ab cd", profile={"activationSize": activation, "stages": [stage]}, **spec)


def running(first):
    site = Site(first, lending={"enabled": False})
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
