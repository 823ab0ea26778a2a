"""Hot loops give the same as plain Python and as machine code, and the change between them costs a search nothing."""

import copy
import math
import os
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba.core import event

import delta_ocs
from delta_ocs import clock, compiled, interpreter, plan
from testbed import cases
from tests.planner.problems import small_problems


@contextmanager
def interpreting(budget_seconds=math.inf):
    """As in a process that has just started. Other tests run compiled code only."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(interpreter, "_BUDGET_SECONDS", budget_seconds)
        patch.setattr(compiled._interpreter, "is_retired", False)
        patch.setattr(compiled._interpreter, "_spent_seconds", 0.0)
        yield compiled._interpreter


def uncached(function):
    """A hot loop that has never been compiled, here or on disk."""
    function.__code__ = function.__code__.replace(co_filename="<nowhere>")
    return compiled.compiled(function)


def bits(value):
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, tuple | list):
        return type(value), [bits(each) for each in value]
    return type(value), repr(value)


@st.composite
def requests(draw):
    problem = draw(small_problems())
    problem = replace(problem, rate_control=draw(st.booleans()), uncertainty=draw(st.sampled_from([0.0, 0.0, 0.2])))
    return problem, draw(st.sampled_from(["Auto", "Auto", "Fast", "PropAlloc"]))


@settings(max_examples=25)
@given(requests())
def test_every_call_returns_and_writes_the_same_bits_either_way(request):
    call = compiled._HotLoop.__call__
    calls = []

    def both(loop, *arguments):
        own = copy.deepcopy(arguments)
        expected = loop.native(*own)
        result = call(loop, *arguments)
        assert bits((result, arguments)) == bits((expected, own)), loop.__name__
        calls.append(loop)
        return result

    with interpreting() as tier, pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiled._HotLoop, "__call__", both)
        plan(*request)
        assert calls and not tier.is_retired


@settings(max_examples=25)
@given(requests(), st.sampled_from([math.inf, 0.001, 0.005]))
def test_a_plan_is_the_same_wherever_compiled_code_takes_over(request, budget_seconds):
    expected = plan(*request)
    with interpreting(budget_seconds):
        assert plan(*request) == expected


def test_threads_may_plan_while_compiled_code_takes_over():
    problem = cases.problem("ring3")
    expected = plan(problem)
    with interpreting(0.01) as tier, ThreadPoolExecutor(4) as threads:
        assert list(threads.map(plan, [problem] * 8)) == [expected] * 8
        assert tier.is_retired


def test_a_long_call_is_undone_and_made_again_compiled():
    @uncached
    def count(total, steps):
        for _ in range(steps):
            for _ in range(steps):
                total[0] += 1

    total = np.zeros(1, np.int64)
    with interpreting() as tier:
        count(total, 10)
        assert not tier.is_retired
        count(total, 1000)
        assert tier.is_retired
    assert total[0] == 100 + 1000**2


def test_large_arrays_are_not_interpreted():
    with interpreting() as tier:
        assert uncached(lambda values: len(values))(np.zeros(1_000_000)) == 1_000_000
        assert tier.is_retired


@pytest.mark.parametrize(
    ("function", "argument", "expected"),
    [(lambda zero: 1.0 / zero, 0.0, math.inf), (lambda row: row[0] * row[0], np.array([2**20], np.int32), 2**40)],
)
def test_arithmetic_is_that_of_the_compiled_code(function, argument, expected):
    with interpreting():
        assert uncached(function)(argument) == expected


def test_the_clock_stands_still_while_a_loop_is_interpreted():
    with interpreting():
        first, second = uncached(lambda: (clock.now(), time.sleep(0.001) or clock.now()))()
    assert first == second


def test_the_clock_stands_still_while_a_loop_is_compiled():
    readings = []

    class Reader(event.Listener):
        def on_start(self, _):
            readings.append(clock.now())

        on_end = on_start

    with event.install_listener("numba:compile", Reader()):
        assert uncached(lambda value: value + 1)(1) == 2
    assert readings[0] == readings[-1] < clock.now()


def test_overlapping_stops_of_the_clock_count_once(monkeypatch):
    real = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: real[0])
    own = clock._Clock()
    with own.stopped():
        real[0] += 1
        with own.stopped():
            real[0] += 2
        assert own.now() == 0
    real[0] += 4
    assert own.now() == 4


def test_the_planner_has_no_other_clock():
    """A deadline of one clock means nothing on another."""
    files = Path(delta_ocs.__file__).parent.rglob("*.py")
    assert [path.name for path in files if re.search(r"monotonic|perf_counter", path.read_text())] == ["clock.py"]


def test_a_read_only_cache_is_read(tmp_path):
    (tmp_path / "loops.py").write_text(
        "from delta_ocs.compiled import compiled\n"
        "@compiled\ndef double(x): return 2 * x\n"
        "@compiled\ndef fourfold(x): return double(double(x))\n"
    )
    (tmp_path / "cache").mkdir()
    variables = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DEBUG_CACHE": "1", "DELTA_ALWAYS_COMPILE": "1"}

    def run(prelude):
        command = [sys.executable, "-c", f"{prelude}\nimport loops; print(loops.fourfold(3))"]
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | variables, text=True)

    assert "data saved" in run("")
    output = run("import os; os.access = lambda path, mode: mode == os.R_OK")  # Root may write anywhere.
    assert "data loaded" in output and "saved" not in output and output.endswith("12\n")
