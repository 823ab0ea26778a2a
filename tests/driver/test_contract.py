"""What both back ends promise, over the same simulated switch."""

import asyncio
from contextlib import nullcontext, suppress

import pytest

from delta_operator.driver.apply import apply
from delta_operator.driver.backend import CrossConnect, Refused, Unreachable
from delta_operator.driver.mock import MockBackend
from delta_operator.driver.simulated import Faults, SimulatedSwitch
from delta_operator.mock_switch.app import application
from tests.driver.support import LOGIN, SIZE, both_ways, failures, polatis, spec_of, unheeded

FOREIGN = both_ways((9, 10))
BEFORE = [(1, 5), (2, 6), (3, 7)]
AFTER = [(1, 5), (2, 7), (3, 8), (4, 6)]


class Recorded(SimulatedSwitch):
    """Keeps every state that it has been in."""

    def __init__(self, fibres):
        self.history = []
        super().__init__(size=SIZE, switching_seconds=0)
        self.history.clear()
        self.pairs = {ingress: SIZE + egress for ingress, egress in fibres}

    def __setattr__(self, name, value):
        super().__setattr__(name, value)
        if name == "pairs":
            self.history.append(self.fibres)

    @property
    def fibres(self):
        return {(ingress, egress - SIZE) for ingress, egress in self.pairs.items()}

    def never_broke(self, fibres):
        return all(fibres <= state for state in self.history)


@pytest.fixture
def switch():
    return Recorded(FOREIGN | both_ways(*BEFORE))


@pytest.fixture(params=["Mock", "Polatis"])
def use(request, switch):
    """Runs a coroutine function with the back end."""

    async def with_backend(function):
        mock = request.param == "Mock"
        async with nullcontext(MockBackend(switch)) if mock else polatis(application(switch, LOGIN)) as backend:
            await backend.read()
            return await function(backend)

    return lambda function: asyncio.run(with_backend(function))


def applying(circuits):
    return lambda backend: apply(spec_of(*circuits), backend, unheeded)


def test_changes_are_read_back_in_the_cablings_numbers(switch, use):
    use(lambda backend: backend.disconnect([CrossConnect(2, 6)]))
    use(lambda backend: backend.connect([CrossConnect(4, 8)]))
    assert switch.pairs[4] == SIZE + 8
    assert use(lambda backend: backend.read()).cross_connects == (FOREIGN | both_ways(*BEFORE) | {(4, 8)}) - {(2, 6)}


def test_changes_can_be_repeated(switch, use):
    use(lambda backend: backend.disconnect([CrossConnect(4, 8)]))
    use(lambda backend: backend.connect([CrossConnect(1, 5)]))
    assert switch.fibres == FOREIGN | both_ways(*BEFORE)


def test_a_busy_egress_is_refused_or_stolen(switch, use):
    with pytest.raises(Refused):
        use(lambda backend: backend.connect([CrossConnect(4, 5)]))
    switch.faults = Faults(busy_egress="steal")
    use(lambda backend: backend.connect([CrossConnect(4, 5)]))
    assert switch.fibres & {(1, 5), (4, 5)} == {(4, 5)}


@pytest.mark.parametrize(
    ("fault", "error", "made"),
    [
        ("errors", Unreachable, 0),
        ("lost_replies", Unreachable, 2),
        ("half_batches", Refused, 1),
        ("ignored_changes", None, 0),
    ],
)
def test_each_fault_does_what_it_says(switch, use, fault, error, made):
    async def change(backend):
        switch.faults = Faults(**{fault: 1})
        await backend.connect([CrossConnect(4, 8), CrossConnect(8, 4)])

    with pytest.raises(error) if error else nullcontext():
        use(change)
    assert len(switch.fibres & both_ways((4, 8))) == made


@pytest.mark.parametrize("busy_egress", ["refuse", "steal"])
@pytest.mark.parametrize("fault", ["errors", "lost_replies", "half_batches", "ignored_changes"])
def test_a_fault_at_any_request_converges_and_breaks_nothing_else(switch, use, fault, busy_egress):
    start, answer, strikes = dict(switch.pairs), switch.answer, 0

    async def converge(backend, at):
        requests = iter(range(1000))

        async def answer_with_fault():
            if next(requests) == at:
                switch.faults = Faults(**{fault: 2}, busy_egress=busy_egress)
            await answer()

        switch.answer = answer_with_fault
        for _ in range(4):
            with suppress(Unreachable):
                reading = await applying(AFTER)(backend)
                assert switch.fibres >= both_ways(*((each.a.port, each.b.port) for each in reading.connected))
                if reading.matches:
                    return next(requests) > at and getattr(switch.faults, fault) < 2
        pytest.fail(f"no convergence after a fault at request {at}")

    for at in range(11):
        switch.pairs, switch.faults, switch.answer = start, Faults(), answer
        strikes += use(lambda backend, at=at: converge(backend, at))
        assert switch.fibres == FOREIGN | both_ways(*AFTER)
    assert strikes >= 4
    assert switch.never_broke(FOREIGN | both_ways((1, 5)))


def test_a_pass_that_is_cut_short_by_latency_is_finished_by_the_next(switch, use):
    async def impatient(backend):
        switch.faults = Faults(latency_seconds=0.02)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(applying(AFTER)(backend), 0.07)

    use(impatient)
    assert use(applying(AFTER)).matches
    assert switch.fibres == FOREIGN | both_ways(*AFTER)
    assert switch.never_broke(FOREIGN | both_ways((1, 5)))


def test_an_egress_that_somebody_else_holds_is_not_stolen(switch, use):
    switch.pairs, switch.faults = {9: SIZE + 8}, Faults(busy_egress="steal")
    assert failures(use(applying(AFTER))) == {(3, 8): "port 8 is connected to port 9"}
    assert (9, 8) in switch.fibres


@pytest.mark.parametrize("port", [6, SIZE + 6])
def test_a_failed_port_is_reported_and_its_circuit_can_move(switch, use, port):
    switch.faults = Faults(failed_ports={port})
    reading = use(applying(BEFORE))
    assert (reading.failed_ports, list(failures(reading))) == ((6,), [(2, 6)])
    assert use(applying([(1, 5), (2, 8), (3, 7)])).matches
    assert switch.never_broke(FOREIGN | both_ways((1, 5), (3, 7)))


def test_a_power_cycle_is_repaired(switch, use):
    switch.power_cycle()
    assert use(applying(BEFORE)).matches
    assert switch.fibres == both_ways(*BEFORE)


def test_a_switch_that_matches_is_not_changed(switch, use):
    assert use(applying(BEFORE)).matches
    assert len(switch.history) == 1
