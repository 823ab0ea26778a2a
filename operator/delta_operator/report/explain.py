"""`deltactl explain`: where a job's time goes, and what would change it."""

from collections.abc import Iterator

from delta_ocs import PlanningError
from delta_ocs.workload.channels import KINDS
from delta_operator.api.job import TrainingJob
from delta_operator.report.analysis import Alternative, Analysis, Group, analyse
from delta_operator.report.progress import Progress
from delta_operator.report.state import State
from delta_operator.report.status import link_name, spec_in_force, troubles_of
from delta_operator.report.text import NONE, Section, Table, duration, job_table, lines

MAX_GROUPS = 16

_PARTS = {
    "forward": "forward passes",
    "backward": "backward passes",
    "fwd": "pipeline transfers",
    "bwd": "pipeline transfers",
    "send": "pipeline transfers",
    "shard": "shard collectives",
    "context": "context collectives",
    "expert": "expert collectives",
    "sync": "gradient sync",
    "embed": "tied embeddings",
    "optimizer": "optimizer step",
    "gather": "weight gather",
}


def explanation(state: State, job: TrainingJob, progress: Progress) -> list[Section]:
    """All that `deltactl explain` prints, for a job that runs or one that waits."""
    progress.doing = f"Explaining {job.key}"
    allocation = state.allocations.get(job.metadata.uid or "")
    summary = [allocation.search.summary] if allocation else []
    sections: list[Section] = [job_table([job]), lines([*troubles_of(job), *summary])]
    try:
        if analysis := analyse(state, job):
            sections += ["Where the time goes, along the critical path:", time_table(analysis)]
            sections += link_sections(analysis)
            sections += comparison(analysis)
        else:
            sections += _waiting(state, job)
    except PlanningError as error:
        sections.append(lines([f"Its iteration cannot be worked out: {error}."]))
    return sections


def time_table(analysis: Analysis) -> Table:
    """The critical path, summed by kind of work."""
    timetable = analysis.timetable
    kinds = list(_PARTS)
    parts: dict[str, list[float]] = {}
    for span in sorted(timetable.critical_path, key=lambda span: (kinds.index(span.kind), not span.link)):
        is_transfer = span.kind in KINDS
        name = _PARTS[span.kind] + (" between blocks" if span.link else " inside blocks" if is_transfer else "")
        sums = parts.setdefault(name, [0.0, 0.0])
        sums[0] += span.seconds
        sums[1] += span.held_up_seconds
    parts["iteration"] = [timetable.iteration_seconds, sum(held_up for _, held_up in parts.values())]
    rows: list[tuple[str, ...]] = [
        (
            name,
            duration(seconds),
            f"{seconds / timetable.iteration_seconds:.2%}",
            duration(held_up) if held_up > analysis.negligible_seconds else NONE,
        )
        for name, (seconds, held_up) in parts.items()
    ]
    return Table(("PART", "TIME", "SHARE", "HELD UP"), rows)


def link_sections(analysis: Analysis) -> Iterator[Section]:
    """Which link limits the job, and what a circuit more or fewer would do."""
    if not analysis.groups:
        yield "It lies in one block, so no link limits it."
        return
    groups = analysis.groups[:MAX_GROUPS]
    rows = list[tuple[str, ...]]()
    gains = []
    for group in groups:
        one = [analysis.change_seconds([group.example], step) for step in (1, -1)]
        whole = [analysis.change_seconds(group.links, step) for step in (1, -1)] if group.links[1:] else one
        gains.append(-(whole[0] or 0.0))
        counts = sorted({analysis.circuits[link] for link in group.links})
        circuits = f"{counts[0]}-{counts[-1]}" if counts[1:] else str(counts[0])
        changes = map(_change, (*one, *whole))
        rows.append((group.carries, str(len(group.links)), circuits, link_name(group.example), *changes))
    if groups[1:]:
        every = (_change(analysis.change_seconds(list(analysis.circuits), step)) for step in (1, -1))
        rows.append(("(every link)", str(len(analysis.circuits)), *[""] * 4, *every))
    yield _limit(analysis, groups, gains)
    planned = ", with rates planned anew for each" if analysis.what_if.rate_control else ""
    yield f"What one more or one fewer circuit adds to the iteration, on one link or on all that are alike{planned}:"
    yield Table(("CARRIES", "LINKS", "CIRCUITS", "ONE LINK", "ONE +1", "ONE -1", "ALL +1", "ALL -1"), rows)
    if rest := analysis.groups[MAX_GROUPS:]:
        yield f"{len(rest)} more groups of links, which hold up the critical path no more than these, are left out."


def _limit(analysis: Analysis, groups: list[Group], gains: list[float]) -> str:
    """Of the groups that more circuits would help, the one that holds up the critical path most."""
    group, gain = max(zip(groups, gains), key=lambda each: each[1] > 0)
    if gain <= 0 and not group.held_up_seconds:
        return "No link limits it: the transfers on its critical path run as fast as their NICs allow."
    others = len(group.links) - 1
    name = f"{link_name(group.example)} ({group.carries})" + (f" and {others} more like it" if others else "")
    if gain > 0:
        share = gain / analysis.timetable.iteration_seconds
        effect = f"One more circuit on {'each' if others else 'it'} would save {duration(gain)} ({share:.2%})."
        return f"Limiting link: {name}. {effect}"
    return (
        f"Limiting link: {name}, where the critical path is held up for {duration(group.held_up_seconds)}. "
        "More circuits there alone would save nothing, since another path or the NICs then take as long."
    )


def comparison(analysis: Analysis) -> Iterator[Section]:
    """The job's plan beside the baselines', and what each can lose if the job's times are off."""
    if not analysis.circuits:
        return
    own = analysis.guaranteed
    if analysis.uncertainty and own.worst_loss is not None:
        yield (
            f"Worst loss: if its compute times are up to {analysis.uncertainty * 100:g}% off, its guaranteed circuits "
            f"are up to {own.worst_loss:.2%} slower than the best topology for the true times."
        )
    if not analysis.baselines:
        yield "The baselines are left out: they need the job's share of its blocks' ports, from its OCSFabric."
        return
    planned = ", with rates planned for them too" if analysis.plans_rates(own) else ""
    yield f"What the baselines would have made of the same entitlement{planned}:"
    yield _alternatives(analysis)


def _alternatives(analysis: Analysis) -> Table:
    own = analysis.guaranteed
    reference = own.iteration_seconds
    title = f"{analysis.spec.solver.algorithm} (guaranteed)"
    outcomes = [Alternative(title, own.ports, reference or 0.0, own.worst_loss)]
    if analysis.granted.ports > own.ports:
        outcomes.append(Alternative("with its loans", analysis.granted.ports, analysis.timetable.iteration_seconds))
    header = ("TOPOLOGY", "PORTS", "ITERATION", "CHANGE", "WORST LOSS")
    columns = len(header) - (analysis.baselines[0].worst_loss is None)
    rows = []
    for name, ports, seconds, loss in (*outcomes, *analysis.baselines):
        change = f"{seconds / reference - 1:+z.2%}" if seconds and reference else NONE
        row = (name, str(ports), duration(seconds or None), change, NONE if loss is None else f"{loss:.2%}")
        rows.append(row[:columns])
    return Table(header[:columns], rows)


def _change(seconds: float | None) -> str:
    if not seconds:
        return NONE if seconds is None else "0"
    return ("+" if seconds > 0 else "-") + duration(abs(seconds))


def _waiting(state: State, job: TrainingJob) -> Iterator[Section]:
    """What a job that holds nothing asks for, and who has it."""
    status = job.status
    fabric = state.fabrics.get(job.spec.fabric)
    if not (status and status.phase == "Pending" and fabric and fabric.status and fabric.status.total):
        yield "It holds no circuits, so it has no iteration to explain."
        return
    free = sum(block.gpus for block in spec_in_force(fabric).blocks) - fabric.status.total.gpus_in_use
    yield f"It asks for {job.spec.gpus} GPUs, and fabric {fabric.key} has {free} free."
    wanted = _blocks(job)
    rows: list[tuple[str, ...]] = []
    for other in state.jobs:
        if other.spec.fabric != job.spec.fabric or not other.status:
            continue
        if other.status.guaranteed and (not wanted or wanted & _blocks(other)):
            shared = f"holds GPUs in {len(wanted & _blocks(other))} of its blocks" if wanted else "holds GPUs"
            rows.append((other.key, str(other.spec.gpus), shared))
        elif (
            other.status.phase == "Pending"
            and (since := other.status.queued_at)
            and since < (status.queued_at or since)
        ):
            rows.append((other.key, str(other.spec.gpus), "has waited longer"))
    yield Table(("OTHER JOB", "GPUS", "STATE"), rows)


def _blocks(job: TrainingJob) -> set[str]:
    placement = (job.status and job.status.placement) or job.spec.placement
    return {block for replica in placement.replicas for block in replica.blocks} if placement else set()
