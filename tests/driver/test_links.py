"""A circuit is reported up when its link has had its time: no earlier, and without holding back the others."""

from datetime import UTC, datetime

from delta_operator.api.config import ConfigStatus
from delta_operator.driver.apply import Reading, halves
from delta_operator.driver.backend import SwitchState
from delta_operator.driver.links import Links
from delta_operator.driver.status import (
    reported_up,
    status_after_reading,
    status_before_repair,
    status_when_unreachable,
)
from tests.driver.support import spec_of

NOW = datetime(2026, 1, 1, tzinfo=UTC)
OLD, NEW, NEWER = (
    circuit.model_copy(update={"since_generation": generation})
    for generation, circuit in enumerate(spec_of((1, 5), (2, 6), (3, 7)).circuits, 1)
)
SPEC = spec_of().model_copy(update={"circuits": (OLD, NEW, NEWER)})


def state(*circuits, failed=()):
    return SwitchState(frozenset(half for each in circuits for half in halves(each)), frozenset(failed))


def report(before, *waiting):
    reading = Reading(connected=SPEC.circuits, failed_circuits=(), failed_ports=(), leftovers=0)
    return status_after_reading(before, reading, waiting, generation=3, now=NOW)


def test_only_a_link_that_was_dark_waits():
    links = Links([OLD])
    links.note(state(OLD, NEW), 60)
    assert list(links.seconds_left([OLD, NEW])) == [NEW]


def test_a_break_or_a_failed_port_starts_the_wait_again():
    for dark in (state(), state(OLD, failed=[5])):
        links = Links([OLD])
        links.note(dark, 60)
        links.note(state(OLD), 60)
        assert list(links.seconds_left([OLD])) == [OLD]


def test_new_circuits_come_up_in_turn_and_none_is_called_failed():
    status = ConfigStatus(observed_generation=1)
    for waiting in ((NEW, NEWER), (NEWER,), ()):
        status = report(status, *waiting)
        assert reported_up(SPEC, status) == {OLD, NEW, NEWER} - set(waiting)
        assert (status.circuits_up, status.failed_circuits) == (3 - len(waiting), ())
        assert status.conditions[1].reason == ("LinksComingUp" if waiting else "Applied")


def test_a_repaired_circuit_is_down_from_before_the_repair_until_its_link_is_up():
    status = status_before_repair(report(ConfigStatus()), [OLD], generation=3, now=NOW)
    assert reported_up(SPEC, status) == reported_up(SPEC, report(status, OLD)) == {NEW, NEWER}
    assert OLD in reported_up(SPEC, report(status))


def test_nothing_is_taken_for_up_on_a_switch_that_did_not_answer():
    assert reported_up(SPEC, status_when_unreachable(report(ConfigStatus()), "", generation=3, now=NOW)) == set()
