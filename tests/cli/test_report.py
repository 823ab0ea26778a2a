import re
from pathlib import Path

import pytest

from tests.api.inputs import edited
from tests.cli.reports import CHARTS, COMPARISON, MARKUP, Page, report, report_with_markup
from tests.cli.running import KINDS_OF_JOB, deltactl, listed, ring, state_of


@pytest.fixture(scope="module")
def with_markup():
    return report_with_markup()


@pytest.mark.parametrize("kind", KINDS_OF_JOB)
def test_every_kind_of_job_is_drawn_with_nothing_from_outside(kind):
    html = report(*KINDS_OF_JOB[kind])
    page = Page(html)
    assert page.charts == CHARTS - ({"Link rates", "Ports against iteration time"} if kind == "one block" else set())
    assert all(value.startswith("#") for name, value in page.attributes if name in ("href", "src"))
    assert not re.search(r"url\(|@import|<script|\bnan\b|\binf\b", html)


def test_messages_stay_text(with_markup):
    page = Page(with_markup)
    assert any(MARKUP in text for text in page.texts)
    assert not page.tags["script"]
    assert ("id", "mine") not in page.attributes


def test_a_tolerance_from_the_curve_gives_its_ports(with_markup):
    curve = re.findall(r"<tr><td>([\d.]+%)</td><td>(\d+)</td>", with_markup)
    assert len(curve) > 1
    for tolerance, ports in curve:
        job = state_of(*ring({"spec.slowdownTolerance": tolerance}))[1]
        assert job["status"]["guaranteed"]["ports"] == int(ports)


def test_a_thousand_gpus_make_a_small_page(tmp_path):
    case = Path(__file__).parents[2] / "testbed/cases/megatron-462b.yaml"
    assert deltactl("report", case, "-o", tmp_path / "page.html").exit_code == 0
    assert Page((tmp_path / "page.html").read_text(encoding="utf-8")).charts == CHARTS
    assert (tmp_path / "page.html").stat().st_size < 200_000


def test_of_many_jobs_all_are_listed_and_some_are_drawn():
    fabric, job = KINDS_OF_JOB["one block"]
    fabric = edited(fabric, {"spec.blocks.0.gpus": 80})
    state = state_of(fabric, *(edited(job, {"metadata.namespace": f"team-{index}"}) for index in range(20)))
    texts = Page(report(*state)).texts
    assert all(f"team-{index}/gpt" in texts for index in range(20))
    assert sum(text.startswith("Job team-") for text in texts) == 6
    texts = Page(report(*state, options=["--job", "team-19/gpt"])).texts
    assert [text for text in texts if text.startswith("Job team-")] == ["Job team-19/gpt"]


def test_an_input_is_never_overwritten(tmp_path):
    (path := tmp_path / "state.json").write_text(listed(*ring()))
    assert deltactl("report", "-f", path, "-o", path).exit_code == 2
    assert path.read_text() == listed(*ring())


def test_only_a_small_report_compares_unless_it_is_told():
    fabric, job = KINDS_OF_JOB["one block"]
    fabric = edited(fabric, {"spec.blocks.0.gpus": 80})
    many = state_of(fabric, *(edited(job, {"metadata.namespace": f"team-{index}"}) for index in range(17)))
    page = Page(report(*many))
    assert COMPARISON not in page.charts
    assert any("Add --compare" in text for text in page.texts)
    assert COMPARISON in Page(report(*many, options=["--compare"])).charts
    assert COMPARISON not in Page(report(fabric, job, options=["--no-compare"])).charts


def test_a_total_that_lacks_a_job_gets_no_bar(tmp_path):
    lending = Path(__file__).parents[2] / "examples/lending"
    assert deltactl("compare", lending, "--report", tmp_path / "page.html").exit_code == 0
    html = (tmp_path / "page.html").read_text(encoding="utf-8")
    plot = Page(re.search(rf'<svg[^>]*"{COMPARISON}".*?</svg>', html)[0])
    assert plot.texts.count("cannot run") == 4
    assert plot.tags["rect"] == 2 * 8
