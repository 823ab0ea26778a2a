"""The paper's evaluation, at the smallest size that reaches all its parts."""

import re
from dataclasses import replace

import pytest

from benchmarks.paper import measure
from benchmarks.paper.experiments import Experiments, Point
from benchmarks.paper.run import run
from benchmarks.workloads import workload
from delta_ocs import plan

NAME = "megatron-177b"


def test_a_point_has_the_planner_s_figures():
    made = plan(workload(NAME, micro_batches=8), "PropAlloc")
    result = measure.measure(Point(NAME, "PropAlloc", micro_batches=8), limit_seconds=1)
    delay, unavoidable = (each - made.compute_seconds for each in (made.iteration_seconds, made.ideal_seconds))
    assert (result.nct, result.port_ratio) == pytest.approx((delay / unavoidable, made.ports / 384))


def test_a_run_fills_in_its_page_and_is_resumed(tmp_path, monkeypatch):
    sweeps = {"port_gbps": (400,), "sequence_length": (4096,), "micro_batches": (4,)}
    limits = {"limit_seconds": 0.2, "small_limit_seconds": 0.2}
    tiny = Experiments(**sweeps, **limits, workloads=(NAME,), timed_workloads=(NAME,), rates_workload=NAME)
    page = tmp_path / "page.md"
    page.write_text("Before\n\n<!-- table: defaults -->\n\n| stale |\n\n<!-- table: claims -->\n\n\nAfter\n")
    run(tiny, tmp_path / "output", page)
    text = page.read_text()
    assert "stale" not in text and text.endswith("|\n\nAfter\n")
    # What Joint finds in so short a time depends on the machine.
    assert re.search(r"\| Joint \| \d\.\d{3} / ", text)
    assert "| Megatron-177B | Megatron-177B, two-way |" in text
    assert "| Joint nears a non-blocking network as bandwidth rises | No: 0 of 1 workloads |" in text
    assert len(list((tmp_path / "images").glob("*.png"))) == 5

    measured, stand_in = [], measure.cached(Point(NAME, "Fast"), 0.2, tmp_path / "output/points")
    monkeypatch.setattr(measure, "measure", lambda point, _: measured.append(point) or stand_in)
    for point in replace(tiny, micro_batches=(4, 5)).points():
        measure.cached(point, tiny.limit_seconds, tmp_path / "output/points")
    assert {point.micro_batches for point in measured} == {5}
