"""From what a rank sent in its steps to the sizes of a stage's profile."""

import itertools
from collections import Counter
from collections.abc import Sequence
from statistics import median

from pydantic import ValidationError

from delta_ocs.workload.schedules import stage_of_chunk
from delta_operator.api.job_spec import CollectiveProfile, JobSpec
from delta_operator.decide.state.translate import groups_of
from delta_operator.importers.runs.measured import MeasuredStage
from delta_operator.importers.runs.streaming import UnreadableRun
from delta_operator.importers.runs.trace_groups import Operation, Role
from delta_operator.importers.runs.trace_steps import Step

_NEGLIGIBLE = 0.01
"""A share of its group's largest collective. Below it are such things as the counts that precede an all-to-all."""


def chunk_stages(spec: JobSpec) -> tuple[int, ...]:
    """The stage of each of the model's chunks."""
    split = spec.parallelism
    return stage_of_chunk(spec.pipeline_schedule, split.pipeline, split.virtual_pipeline, spec.micro_batches)


def sizes_of(steps: Sequence[Step], spec: JobSpec, stage: int) -> MeasuredStage:
    """A size of which the steps show nothing is left unmeasured."""
    gathered = _in_a_step(steps, "Sync", "AllGather")
    scattered = _in_a_step(steps, "Sync", "ReduceScatter")
    reduced = _in_a_step(steps, "Sync", "AllReduce")
    # With a gather the model syncs in one round, and otherwise in two, as an all-reduce does.
    rounds = scattered + 2 * reduced
    gradient_bytes = rounds if gathered else rounds / 2

    # Each boundary between stages has an activation one way, and its gradient the other.
    boundaries = sum(a != b and stage in (a, b) for a, b in itertools.pairwise(chunk_stages(spec)))
    sends = boundaries * spec.micro_batches
    activation_bytes = _in_a_step(steps, "Pipeline", "Send") / sends if sends else 0
    return MeasuredStage(
        gradient_bytes=gradient_bytes or None,
        parameter_bytes=gathered or None,
        activation_bytes=activation_bytes or None,
        collectives=_collectives(steps, spec, stage) or None,
    )


def _in_a_step(steps: Sequence[Step], role: Role, operation: Operation) -> float:
    totals = []
    for step in steps:
        own = (size for (purpose, _), size in step.sent_bytes.items() if purpose[:2] == (operation, role))
        totals.append(sum(own))
    return median(totals)


def _collectives(steps: Sequence[Step], spec: JobSpec, stage: int) -> tuple[CollectiveProfile, ...]:
    """The mean of a pass. Whether a group's overlap is as the job says, or else as is usual for its kind."""
    wide = groups_of(spec)
    totals: Counter[tuple[str, str, str]] = Counter()
    for step in steps:
        for ((operation, role, _), phase), size in step.sent_bytes.items():
            if role not in wide or operation in ("Receive", "Other"):
                continue
            pass_name = "Forward" if phase == "forward" else "Backward"
            if operation != "Send":
                totals[role, operation, pass_name] += size
            elif role == "Expert":
                totals[role, "AllToAll", pass_name] += size
            else:
                # Ring attention passes all parts but its own along, as an all-gather does.
                ranks = wide["Context"].ranks
                totals[role, "AllGather", pass_name] += size * ranks // (ranks - 1)

    overlaps: dict[str, bool] = {each.group: each.overlap for each in _listed(spec, stage)}
    found = []
    for (group, kind, pass_name), total in sorted(totals.items()):
        if total < _NEGLIGIBLE * max(size for (other, _, _), size in totals.items() if other == group):
            continue
        size = max(round(total / len(steps) / spec.micro_batches), 1)
        overlap = overlaps.get(group, group != "Expert")
        fields = {"group": group, "kind": kind, "pass": pass_name, "size": size, "overlap": overlap}
        try:
            found.append(CollectiveProfile.model_validate(fields))
        except ValidationError:
            raise UnreadableRun(f"the {group} group's {size:,} bytes a pass are past what a profile holds") from None
    return tuple(found)


def _listed(spec: JobSpec, stage: int) -> tuple[CollectiveProfile, ...]:
    if not spec.profile:
        return ()
    return spec.profile.stages[stage % len(spec.profile.stages)].collectives or ()
