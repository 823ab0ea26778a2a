import asyncio

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from delta_operator.driver.apply import apply
from delta_operator.driver.backend import Refused
from delta_operator.driver.mock import MockBackend
from delta_operator.driver.simulated import Faults, SimulatedSwitch
from tests.driver.support import CABLED, SIZE, both_ways, failures, spec_of, unheeded


class Watched(MockBackend):
    """Remembers every cross-connect that it was asked to change."""

    def __init__(self, fibres=()):
        super().__init__(SimulatedSwitch(size=SIZE, switching_seconds=0))
        self.switch.pairs = {ingress: SIZE + egress for ingress, egress in fibres}
        self.sent = []

    async def connect(self, cross_connects):
        self.sent += cross_connects
        await super().connect(cross_connects)

    async def disconnect(self, cross_connects):
        self.sent += cross_connects
        await super().disconnect(cross_connects)

    @property
    def fibres(self):
        return {(ingress, egress - SIZE) for ingress, egress in self.switch.pairs.items()}


def run(backend, *circuits):
    return asyncio.run(apply(spec_of(*circuits), backend, unheeded))


@settings(derandomize=True, deadline=None)
@given(st.permutations(CABLED), st.sets(st.sampled_from(CABLED)), st.permutations(CABLED), st.integers(0, 4))
def test_any_state_converges_by_the_smallest_difference(egresses, connected, ports, count):
    before = {(ingress, egresses[ingress - 1]) for ingress in connected}
    circuits = list(zip(ports[::2], ports[1::2]))[:count]
    backend = Watched(before)
    reading = run(backend, *circuits)
    assert (reading.matches, len(reading.connected)) == (True, count)
    assert backend.fibres == both_ways(*circuits)
    assert sorted(backend.sent) == sorted(before ^ both_ways(*circuits))


def test_cross_connects_that_reach_outside_the_cabling_are_never_touched():
    backend = Watched({(9, 10), (10, 1)})
    reading = run(backend, (1, 5), (2, 6), (3, 9))
    assert failures(reading) == {(1, 5): "port 1 is connected to port 10", (3, 9): "port 9 is outside the cabling"}
    assert set(backend.sent) == both_ways((2, 6))


def test_of_two_circuits_on_one_port_the_live_one_stays():
    backend = Watched(both_ways((2, 5)))
    assert failures(run(backend, (1, 5), (2, 5))) == {(1, 5): "port 5 is in another circuit"}
    assert backend.sent == []


def test_a_failed_port_is_reported_and_takes_down_only_its_circuit():
    backend = Watched(both_ways((1, 5), (2, 6)))
    backend.switch.faults = Faults(failed_ports={SIZE + 5, 9})
    reading = run(backend, (1, 5), (2, 6))
    assert (len(reading.connected), reading.failed_ports) == (1, (5,))
    assert failures(reading) == {(1, 5): "port 5 is failed, disabled or absent"}


def test_one_refused_circuit_keeps_no_other_down():
    class Picky(Watched):
        async def connect(self, cross_connects):
            if (2, 6) in cross_connects:
                raise Refused("not that one")
            await super().connect(cross_connects)

    backend = Picky()
    assert failures(run(backend, (1, 5), (2, 6), (3, 7))) == {(2, 6): "not that one"}
    assert backend.fibres == both_ways((1, 5), (3, 7))


def test_success_without_effect_is_found_by_reading_back():
    class Deaf(Watched):
        async def connect(self, _):
            pass

        disconnect = connect

    reading = run(Deaf(both_ways((4, 8))), (1, 5))
    assert (len(reading.connected), reading.leftovers, list(failures(reading))) == (0, 2, [(1, 5)])


@pytest.mark.parametrize("pairs", [{2: 16, 3: 15}, {2: 16, 3: 16}])
def test_the_simulated_switch_refuses_a_busy_port_and_changes_nothing(pairs):
    switch = Watched({(1, 5)}).switch
    with pytest.raises(Refused, match="is busy"):
        asyncio.run(switch.connect(pairs))
    assert switch.pairs == {1: 15}
