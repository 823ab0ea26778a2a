"""The whole page: the jobs, each fabric, and some jobs in detail."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from importlib.resources import files
from xml.etree.ElementTree import tostring

from delta_operator.api.fabric import OCSFabric
from delta_operator.api.job import TrainingJob
from delta_operator.report.compare import Comparison, comparison_of
from delta_operator.report.html.compare_part import compare_part
from delta_operator.report.html.fabric_charts import MAX_BLOCKS, MAX_LINKS, port_use, tenant_of, topology
from delta_operator.report.html.job_part import job_part
from delta_operator.report.html.markup import Child, legend, section, tag
from delta_operator.report.progress import Progress
from delta_operator.report.state import State
from delta_operator.report.status import holdings, loan_table, spec_in_force, troubles
from delta_operator.report.text import Table, job_table, lines

MAX_DETAILED_JOBS = 6
MAX_COMPARED_JOBS = 16
MAX_COMPARED_GPUS = 2048
MAX_COMPARED_PORTS = 16_384
"""A comparison settles its fabric a dozen times. Past these sizes, a report makes one only when asked."""

_QUICK_SEARCH = "2s"
_COLOURS = 8


def comparisons_for(state: State, progress: Progress, *, is_asked_for: bool) -> list[Comparison]:
    """One for each fabric. Unless they are asked for, only small ones are made, with short searches."""
    admitted = [job for job in state.jobs if job.status and job.status.guaranteed]
    ports = sum(block.ports for fabric in state.fabrics.values() for block in spec_in_force(fabric).blocks)
    is_small = (
        len(admitted) <= MAX_COMPARED_JOBS
        and sum(job.spec.gpus for job in admitted) <= MAX_COMPARED_GPUS
        and ports <= MAX_COMPARED_PORTS
    )
    if not (is_asked_for or is_small):
        return []
    time_limit = None if is_asked_for else _QUICK_SEARCH
    return [comparison_of(state, fabric, time_limit, progress) for fabric in state.fabrics.values()]


def page(state: State, chosen: Sequence[TrainingJob], comparisons: Sequence[Comparison], progress: Progress) -> str:
    """The whole report. The chosen jobs, or else the largest, are shown in detail."""
    admitted = [job for job in state.jobs if job.status and job.status.guaranteed]
    detailed = chosen or sorted(admitted, key=lambda job: -job.spec.gpus)[:MAX_DETAILED_JOBS]
    contents = [tag("a", job.key, href=f"#job-{index}") for index, job in enumerate(detailed)]
    rest = f"{len(detailed)} jobs of {len(state.jobs)} are shown in detail. Choose others with --job."
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content="default-src 'none'; style-src 'unsafe-inline'"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", "Optical circuits: " + (", ".join(state.fabrics) or "jobs")),
        tag("style", files(__package__).joinpath("style.css").read_text(encoding="utf-8")),
    )
    body = tag(
        "body",
        tag("header", tag("h1", "Optical circuits"), tag("nav", contents)),
        tag(
            "section",
            tag("h2", "Jobs"),
            section(job_table(state.jobs) if state.jobs else "No jobs."),
            tag("div", section(lines([*state.gaps, *troubles(state)])), class_="troubles"),
            section(loan_table(state.jobs)),
            tag("p", rest, class_="note") if len(detailed) < len(admitted) else (),
        ),
        (tag("section", _fabric_part(fabric, admitted)) for fabric in state.fabrics.values()),
        _worth(comparisons) if admitted and state.fabrics else (),
        (
            tag("section", tag("h2", f"Job {job.key}"), job_part(state, job, progress), id=f"job-{index}")
            for index, job in enumerate(detailed)
        ),
        tag("footer", "Written by deltactl report. All times are predictions, not measurements."),
    )
    return "<!DOCTYPE html>\n" + tostring(tag("html", head, body, lang="en"), "unicode", method="html") + "\n"


def _worth(comparisons: Sequence[Comparison]) -> Iterator[Child]:
    if not comparisons:
        advice = "Add --compare to see these jobs under each baseline, and with a half and a quarter of the ports."
        yield tag("section", tag("h2", "Is it worth it?"), tag("p", advice, class_="note"))
    for comparison in comparisons:
        yield tag("section", tag("h2", f"Is it worth it on {comparison.fabric.key}?"), compare_part(comparison))


def _fabric_part(fabric: OCSFabric, admitted: Sequence[TrainingJob]) -> Iterator[Child]:
    yield tag("h2", f"Fabric {fabric.key}")
    if not (fabric.status and fabric.status.blocks and (total := fabric.status.total)):
        yield tag("p", "No spec of it is in force.")
        return
    spec = spec_in_force(fabric)
    jobs = [job for job in admitted if job.spec.fabric == fabric.key]
    figures = {
        f"of {sum(block.gpus for block in spec.blocks):,} GPUs in use": total.gpus_in_use,
        "ports guaranteed": total.guaranteed_ports,
        "ports borrowed": total.borrowed_ports,
        "ports free": total.free_ports,
    }
    yield tag("div", (tag("p", tag("b", f"{count:,}"), name) for name, count in figures.items()), class_="figures")
    tenants: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for job in jobs:
        own, borrowed = holdings(job)
        tenants[tenant_of(job)].update(jobs=1, gpus=job.spec.gpus, own=2 * own.total(), borrowed=2 * borrowed.total())
    ranked = sorted(tenants, key=lambda name: (-tenants[name]["own"], name))
    colours = {name: f"t{index}" if index < _COLOURS else "other" for index, name in enumerate(ranked)}
    rows = [(name, *(str(tenants[name][key]) for key in ("jobs", "gpus", "own", "borrowed"))) for name in ranked]
    keys = [(colours[name], name) for name in ranked[:_COLOURS]]
    uses = fabric.status.blocks
    if len(uses) > MAX_BLOCKS:
        uses = tuple(sorted(uses, key=lambda use: not use.gpus_in_use)[:MAX_BLOCKS])
        yield tag("p", f"{MAX_BLOCKS} of {len(spec.blocks):,} blocks are drawn, those in use first.", class_="note")
    if sum(len(circuits) for job in jobs for circuits in holdings(job)) > MAX_LINKS:
        yield tag("p", f"The {MAX_LINKS:,} widest links are drawn.", class_="note")
    yield tag(
        "div",
        tag(
            "div",
            tag("h3", "Topology"),
            tag("p", "A link is as wide as its circuits. Borrowed ones are dashed.", class_="note"),
            topology([use.name for use in uses], jobs, colours),
        ),
        tag(
            "div",
            tag("h3", "Ports by tenant"),
            legend([*keys, ("t0 loan", "paler: borrowed"), ("other", "others"), ("free", "free")]),
            port_use(uses, jobs, colours),
            section(Table(("TENANT", "JOBS", "GPUS", "GUARANTEED", "BORROWED"), rows)),
        ),
        class_="pair fabric",
    )
