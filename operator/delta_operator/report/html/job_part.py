"""The part of the page about one job."""

from collections.abc import Iterator
from dataclasses import replace

from delta_ocs import PlanningError, Problem
from delta_operator.api.job import TrainingJob
from delta_operator.decide.planning.requests import best_plan
from delta_operator.decide.planning.work import Runner
from delta_operator.report.analysis import Alternative, Analysis, analyse
from delta_operator.report.explain import comparison, explanation, link_sections, time_table
from delta_operator.report.html.job_charts import colour_of, link_rates, timeline, trade_off
from delta_operator.report.html.markup import Child, legend, section, tag
from delta_operator.report.progress import Progress
from delta_operator.report.state import State
from delta_operator.report.text import Table, duration

MAX_DRAWN_PASSES = 200_000
MAX_DRAWN_LINKS = 8

_TOLERANCES = (0, 0.1, 0.5, 1, 2, 5, 10, 20)
"""In per cent."""
_SEARCH_SECONDS = 2.0
_KINDS = {
    "forward": "forward",
    "backward": "backward",
    "hop": "pipeline transfer",
    "collective": "collective",
    "sync": "gradient sync",
    "embed": "tied embeddings",
    "optimizer": "optimizer",
    "gather": "weight gather",
}


def job_part(state: State, job: TrainingJob, progress: Progress) -> Child:
    """One job's explanation, with its pictures."""
    progress.doing = f"Drawing {job.key}"
    try:
        if analysis := analyse(state, job):
            return [*_iteration(analysis), *_links(analysis), *_ports(analysis, progress.runner(progress.doing))]
    except PlanningError as error:
        return tag("p", f"Its iteration cannot be worked out: {error}.")
    return map(section, explanation(state, job, progress))


def _iteration(analysis: Analysis) -> Iterator[Child]:
    timetable = analysis.timetable
    job = analysis.timetable.job
    layout = f"replicas × stages: {len(job.placement)} × {len(job.stages)} · micro-batches: {job.micro_batches:,}"
    about = f"{analysis.spec.gpus:,} GPUs · {layout} · {duration(timetable.iteration_seconds)} an iteration"
    yield tag("p", about, class_="note")
    replica = timetable.critical_path[0].replica
    yield tag("h3", f"Timeline of replica {replica}")
    if timetable.workload.unreduced[1].task.size > MAX_DRAWN_PASSES:
        yield tag("p", f"A replica with more than {MAX_DRAWN_PASSES:,} passes is not drawn.")
    else:
        spans = list(timetable.spans(replica))
        kinds = {colour_of(span) for span in spans if span.seconds}
        yield legend([*((kind, name) for kind, name in _KINDS.items() if kind in kinds), ("path", "critical path")])
        yield timeline(analysis, spans, 0.0)
        # The last stage's last pass starts the drain, and all that follows it is short and matters most.
        drain = max(span.start for span in spans if span.kind == "forward")
        if drain > 0.7 * timetable.iteration_seconds:
            yield tag("h3", "Its end, enlarged")
            yield timeline(analysis, spans, drain)
    if groups := analysis.groups[:MAX_DRAWN_LINKS]:
        yield tag("h3", "Link rates")
        count = f"{len(groups)} of the {len(analysis.groups)} groups" if analysis.groups != groups else "each group"
        yield tag(
            "p", f"One link of {count} of alike links: the peak in either direction, over its capacity.", class_="note"
        )
        yield link_rates(analysis, groups)


def _links(analysis: Analysis) -> Iterator[Child]:
    yield tag("h3", "Where the time goes")
    yield tag("p", "Along the critical path. Held up is the time beyond what the NICs need.", class_="note")
    yield section(time_table(analysis))
    yield tag("h3", "What limits it")
    yield list(map(section, link_sections(analysis)))


def _ports(analysis: Analysis, run: Runner) -> Iterator[Child]:
    if not analysis.circuits:
        return
    yield tag("h3", "Ports against iteration time")
    if analysis.problem:
        curve = _curve(analysis.problem, run)
        own = analysis.guaranteed
        present = Alternative("guaranteed", own.ports, own.iteration_seconds or analysis.timetable.iteration_seconds)
        rows: list[tuple[str, ...]] = [
            (name, str(ports), duration(seconds), f"{seconds / curve[0].seconds - 1:+z.2%}")
            for name, ports, seconds, _ in curve
        ]
        method = (
            f"Pick spec.slowdownTolerance here; it is {analysis.spec.slowdown_tolerance} now. "
            f"Each point is Auto's plan within the entitlement, after at most {_SEARCH_SECONDS:g} s of search."
        )
        yield tag("p", method, class_="note")
        yield legend([("t0", "Auto, by tolerance"), ("present", "guaranteed now"), ("other", "baselines")])
        table = section(Table(("TOLERANCE", "PORTS", "ITERATION", "CHANGE"), rows))
        yield tag("div", trade_off(curve, present, analysis.baselines), table, class_="pair")
    yield list(map(section, comparison(analysis)))


def _curve(problem: Problem, run: Runner) -> list[Alternative]:
    """The tolerances at which the job needs fewer ports than before."""
    curve: list[Alternative] = []
    for percent in _TOLERANCES:
        plan = best_plan(run, replace(problem, slowdown_tolerance=percent / 100), "Auto", _SEARCH_SECONDS)
        if not curve or plan.ports < curve[-1].ports:
            curve.append(Alternative(f"{percent:g}%", plan.ports, plan.iteration_seconds))
        if plan.ports == 2 * len(plan.circuits):
            break
    return curve
