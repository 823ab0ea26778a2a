"""A plan as text: tables for people, or one List for programs."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from delta_operator.api.allocation import OCSAllocation
from delta_operator.api.base import find_condition
from delta_operator.api.job import JobStatus, TrainingJob
from delta_operator.api.kinds import AnyResource
from delta_operator.api.quoting import printable
from delta_operator.api.units import duration_text, ratio_text
from delta_operator.files.dumping import yaml_text

MAX_LISTED_LINKS = 40

NONE = "-"
_Row = tuple[str, ...]


class Table(NamedTuple):
    """Cells that are printed as columns, or drawn in the report."""

    header: _Row
    rows: list[_Row]


Section = str | Table


def _as_list(resources: Sequence[AnyResource]) -> dict[str, object]:
    return {"apiVersion": "v1", "kind": "List", "items": [resource.to_json() for resource in resources]}


def as_json(resources: Sequence[AnyResource]) -> str:
    """One List of all the objects."""
    return json.dumps(_as_list(resources), indent=2, ensure_ascii=False) + "\n"


def as_yaml(resources: Sequence[AnyResource]) -> str:
    """One List of all the objects."""
    return yaml_text(_as_list(resources))


def as_table(resources: Sequence[AnyResource]) -> str:
    """What `deltactl plan` prints: the jobs, how good their plans are, and their links."""
    jobs = [resource for resource in resources if isinstance(resource, TrainingJob)]
    if not jobs:
        return "No jobs.\n"
    searches = {each.spec.job.uid: each.spec.search.summary for each in resources if isinstance(each, OCSAllocation)}
    notes = ((job.key, why_unserved(job) or searches.get(job.metadata.uid or "")) for job in jobs)
    links = Table(("JOB", "LINK", "CIRCUITS"), [row for job in jobs for row in _link_rows(job)])
    return as_text([job_table(jobs), lines(f"{key}: {note}" for key, note in notes if note), links])


def as_text(sections: Iterable[Section]) -> str:
    """Empty sections are left out."""
    texts = (each if isinstance(each, str) else _columns(*each) for each in sections)
    return "\n\n".join(text for text in texts if text) + "\n"


def lines(texts: Iterable[str]) -> str:
    """A paragraph of texts, which may hold users' words."""
    return "\n".join(map(printable, texts))


def job_table(jobs: Iterable[TrainingJob]) -> Table:
    """A row of figures for each job."""
    header = ("JOB", "PHASE", "ITERATION", "IDEAL", "SLOWDOWN", "NCT", "PORTS", "BORROWED", "GAIN")
    return Table(header, list(map(_job_row, jobs)))


def why_unserved(job: TrainingJob) -> str | None:
    """Why a job lacks the circuits that its spec asks for, if it does."""
    status = job.status or JobStatus()
    if status.phase == "Finished":
        return None
    deciding = ("SpecAccepted",) if status.phase == "Ready" else ("Admitted", "SpecAccepted", "Ready")
    for type_ in deciding:
        condition = find_condition(status.conditions, type_)
        if condition and condition.status == "False":
            return f"{condition.reason}: {condition.message}"
    return None if status.phase == "Ready" else status.phase or "Pending"


def _job_row(job: TrainingJob) -> _Row:
    status = job.status or JobStatus()
    own = status.guaranteed
    topology = status.granted or status.guaranteed
    borrowed, alone = (topology.ports - own.ports, own.iteration_seconds) if own and topology else (0, None)
    iteration = topology.iteration_seconds if topology else None
    ideal = status.ideal_seconds
    return (
        job.key,
        status.phase or "Pending",
        duration(iteration),
        duration(ideal),
        f"{iteration / ideal - 1:z.2%}" if iteration and ideal else NONE,
        ratio_text(topology.nct) if topology and topology.nct is not None else NONE,
        f"{own.ports}/{status.entitled_ports}" if own else NONE,
        str(borrowed or NONE),
        f"{1 - iteration / alone:.2%}" if borrowed and iteration and alone else NONE,
    )


def duration(seconds: float | None) -> str:
    """A table's cell."""
    return NONE if seconds is None else duration_text(seconds)


def _link_rows(job: TrainingJob) -> list[_Row]:
    status = job.status or JobStatus()
    if not (topology := status.granted or status.guaranteed):
        return []
    own = {(link.a, link.b): link.circuits for link in (status.guaranteed or topology).links}
    links = {}
    for link in topology.links:
        guaranteed = own.get((link.a, link.b), 0)
        links[f"{link.a} <-> {link.b}"] = (guaranteed, link.circuits - guaranteed)
    if len(links) <= MAX_LISTED_LINKS:
        return [(job.key, name, _circuits(*counts)) for name, counts in links.items()]
    alike = sorted(Counter(links.values()).items())
    return [(job.key, f"{count} of {len(links)} links", f"{_circuits(*counts)} each") for counts, count in alike]


def _circuits(guaranteed: int, borrowed: int) -> str:
    return f"{guaranteed} + {borrowed} borrowed" if borrowed else str(guaranteed)


def _columns(header: _Row, rows: list[_Row]) -> str:
    """Plain columns, as kubectl prints them: the same on every terminal, and easy to grep."""
    if not rows:
        return ""
    widths = [max(map(len, column)) for column in zip(header, *rows)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows))
