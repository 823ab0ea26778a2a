"""A comparison as tables and notes for people, or as JSON for programs."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from delta_operator.api.job import TrainingJob
from delta_operator.api.units import fraction
from delta_operator.report.compare import AUTO, BASELINES, SHARES, Arm, Comparison, Outcome, is_uncertain
from delta_operator.report.status import spec_in_force
from delta_operator.report.text import NONE, Section, Table, duration, lines

_MAX_NAMED_JOBS = 3
_WITH_SHARE = {1: "with all the ports", 2: "with half the ports", 4: "with a quarter of the ports"}


def sections(comparison: Comparison) -> list[Section]:
    """All that `deltactl compare` prints about one fabric."""
    return [headline(comparison), totals(comparison), troubles(comparison), by_job(comparison), notes(comparison)]


def headline(comparison: Comparison) -> str:
    """Which jobs the totals cover."""
    name = comparison.fabric.key
    count = len(comparison.jobs)
    if not count:
        return f"Fabric {name} has no job with circuits, so there is nothing to compare."
    known = count + len(comparison.left_out)
    jobs = f"{count} of its {known} jobs" if comparison.left_out else f"{count} job" + "s" * (count > 1)
    gpus = sum(job.spec.gpus for job in comparison.jobs)
    return (
        f"Fabric {name}: {jobs} on {gpus:,} GPUs. Slowdown is the time over a non-blocking network's, weighted by GPUs."
    )


def totals(comparison: Comparison) -> Table:
    """A row for each arm."""
    header = ("PORTS", "ALGORITHM", "JOBS", "SLOWDOWN", "PORTS USED", "WITH LENDING", "PORTS USED")
    count = len(comparison.jobs)
    rows: list[tuple[str, ...]] = []
    if comparison.arms:
        rows.append((NONE, "non-blocking", f"{count}/{count}", percent(0), NONE, percent(0), NONE))
    for arm in comparison.arms:
        row = [f"{SHARES[arm.divisor]} ({arm.fabric_ports})", arm.method.name, f"{len(arm.outcomes)}/{count}"]
        for lending in (False, True):
            row += [total_text(arm, lending=lending), str(arm.ports(lending=lending))]
        rows.append(tuple(row))
    return Table(header, rows)


def total_text(arm: Arm, *, lending: bool) -> str:
    """Starred if it lacks a job."""
    slowdown = arm.slowdown(lending=lending)
    return NONE if slowdown is None else percent(slowdown) + "*" * bool(arm.refusals)


def percent(share: float) -> str:
    """With its sign."""
    return f"{share:+z.2%}"


def by_job(comparison: Comparison) -> Table:
    """Each job's slowdown and, in brackets, its ports."""
    columns = [(AUTO, False), *((method, False) for method in BASELINES), (AUTO, True)]
    titles = [method.name.upper() + " + LENDING" * lending for method, lending in columns]
    arms = {(arm.divisor, arm.method): arm for arm in comparison.arms}
    rows = []
    for job in comparison.jobs:
        for divisor, share in SHARES.items():
            row = [job.key, share, duration(comparison.ideal_seconds(job.key))]
            for method, lending in columns:
                row.append(_cell(arms[divisor, method].outcomes.get(job.key), lending=lending))
            rows.append(tuple(row))
    return Table(("JOB", "PORTS", "IDEAL", *titles), rows)


def _cell(outcome: Outcome | None, *, lending: bool) -> str:
    if not outcome:
        return "cannot run"
    return f"{percent(outcome.slowdown(lending=lending))} ({outcome.figures(lending=lending).ports})"


def troubles(comparison: Comparison) -> str:
    """Why each job is missing from the totals that lack it."""
    texts = []
    if any(arm.refusals and arm.outcomes for arm in comparison.arms):
        texts.append("* This covers only the jobs that run. Do not compare it with a total of all jobs.")
    for job in comparison.jobs:
        for divisor, with_share in _WITH_SHARE.items():
            arms = [arm for arm in comparison.arms if arm.divisor == divisor]
            methods_by_reason = defaultdict(list)
            for arm in arms:
                if job.key in arm.refusals:
                    methods_by_reason[arm.refusals[job.key]].append(arm.method.name)
            for reason, methods in methods_by_reason.items():
                under = "" if len(methods) == len(arms) else " under " + " or ".join(methods)
                cause = reason.removeprefix("Unplannable: The job cannot run: ")
                texts.append(f"{job.key} cannot run {with_share}{under}: {cause}")
    return lines([*texts, *left_out_lines(comparison.left_out)])


def left_out_lines(reasons: Mapping[str, str]) -> list[str]:
    """For jobs that are in no arm."""
    return [f"{key} is left out of every figure. {reason}" for key, reason in reasons.items()]


def notes(comparison: Comparison) -> str:
    """What a reader must know about this input to read its figures rightly."""
    return lines([*_job_notes(comparison), *_fabric_notes(comparison)] if comparison.arms else [])


def _job_notes(comparison: Comparison) -> Iterator[str]:
    jobs = comparison.jobs
    if comparison.time_limit:
        yield f"Each job's search had at most {comparison.time_limit}, in place of its own timeLimit."
    if uncertain := list(filter(is_uncertain, jobs)):
        yield (
            f"Uncertain compute times ({_named(uncertain)}): Auto may spend ports and time to be safe against them. "
            '"Auto, exact times" does not.'
        )
    if tolerant := [job for job in jobs if fraction(job.spec.slowdown_tolerance)]:
        yield f"A slowdownTolerance ({_named(tolerant)}): Auto gives up time to save ports, and the baselines do not."
    for arm in comparison.arms:
        limited = [job for job in jobs if job.key in arm.outcomes and arm.outcomes[job.key].is_wiring_limited]
        if limited and arm.method == AUTO:
            yield (
                f"The switches cannot build Auto's best topology {_WITH_SHARE[arm.divisor]} ({_named(limited)}). "
                "An even number of working ports for each block on every switch wires best."
            )


def _fabric_notes(comparison: Comparison) -> Iterator[str]:
    fabric = comparison.fabric
    spec = spec_in_force(fabric)
    if spec != fabric.spec:
        yield "The fabric's last edit is not accepted, so these figures are for the spec in force."
    if spec.rate_control:
        yield "The fabric has rateControl, so the baselines' circuits get rates too, planned as Auto's are."
    if not spec.lending.enabled:
        yield "The fabric has lending off. The figures with lending show what turning it on would give."
    if any(block.ports % max(SHARES) for block in spec.blocks):
        yield "Where a block's ports do not divide evenly, its half or quarter is rounded down."
    if spec.switches[0].cabling is not None:
        yield "With fewer ports, each block keeps that share of its cabling, spread over its switches as it is now."
    if any(switch.disabled_ports for switch in spec.switches):
        yield "Disabled ports are not counted. With fewer ports, a block keeps that share of them too, rounded down."
    if any(block.cordoned for block in spec.blocks) or any(
        each.cordoned or each.cordoned_ports for each in spec.switches
    ):
        yield "Cordoned parts count as in service."
    in_use = fabric.status.total.gpus_in_use if fabric.status and fabric.status.total else 0
    unseen = in_use - sum(job.spec.gpus for job in comparison.jobs)
    if unseen > 0:
        yield f"Jobs that are not compared hold {unseen:,} GPUs. Their ports count as idle, which flatters lending."


def _named(jobs: Sequence[TrainingJob]) -> str:
    names = ", ".join(job.key for job in jobs[:_MAX_NAMED_JOBS])
    more = len(jobs) - _MAX_NAMED_JOBS
    return f"{names} and {more} more" if more > 0 else names


def as_json(comparisons: Sequence[Comparison], without_fabric: Mapping[str, str]) -> str:
    """Unrounded. `without_fabric` gives the reasons of the jobs whose fabric is not in the input."""
    fabrics = []
    left_out = dict(without_fabric)
    for comparison in comparisons:
        left_out |= comparison.left_out
        arms = [_arm_json(arm, comparison.jobs) for arm in comparison.arms]
        fabrics.append({"name": comparison.fabric.key, "arms": arms, "notes": notes(comparison).splitlines()})
    reasons = [{"job": key, "reason": reason} for key, reason in left_out.items()]
    return json.dumps({"fabrics": fabrics, "leftOut": reasons}, indent=2, ensure_ascii=False) + "\n"


def _arm_json(arm: Arm, jobs: Sequence[TrainingJob]) -> dict[str, object]:
    def total(*, lending: bool) -> dict[str, object]:
        # A program would not see a star, so a total that lacks a job is not given.
        slowdown = None if arm.refusals else arm.slowdown(lending=lending)
        return {"slowdown": slowdown, "ports": arm.ports(lending=lending)}

    return {
        "share": 1 / arm.divisor,
        "fabricPorts": arm.fabric_ports,
        "algorithm": arm.method.algorithm,
        "exactTimes": arm.method.exact_times,
        "guaranteed": total(lending=False),
        "withLending": total(lending=True),
        "jobs": [_job_json(arm, job) for job in jobs],
    }


def _job_json(arm: Arm, job: TrainingJob) -> dict[str, object]:
    entry: dict[str, object] = {"job": job.key, "gpus": job.spec.gpus}
    outcome = arm.outcomes.get(job.key)
    if not outcome:
        return entry | {"reason": arm.refusals[job.key]}
    entry["idealSeconds"] = outcome.ideal_seconds
    for name, lending in (("guaranteed", False), ("withLending", True)):
        seconds, ports = outcome.figures(lending=lending)
        entry[name] = {"iterationSeconds": seconds, "slowdown": outcome.slowdown(lending=lending), "ports": ports}
    return entry
