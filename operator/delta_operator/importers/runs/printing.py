"""A user's TrainingJob again, with a new profile and a comment on each of its figures."""

import json
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from delta_operator.api.quoting import printable
from delta_operator.files.dumping import yaml_text
from delta_operator.importers.runs.figures import TIMES, Figures
from delta_operator.importers.runs.profiling import Profiled

_WIDTH = 118
_COMMENT_COLUMN = 34
_STAGE_FIELDS = (*TIMES, "gradientSize", "parameterSize")
_REPLACED = ("model", "profile", "uncertainty")
_SERVER_FIELDS = ("uid", "resourceVersion", "generation", "creationTimestamp", "managedFields", "selfLink")
"""With these, applying the job would fail once anything else had changed it."""
_LAST_APPLIED = "kubectl.kubernetes.io/last-applied-configuration"


def job_text(written: Mapping[str, Any], profiled: Profiled) -> str:
    """`written` is the job as the user's file has it, so that no default is added."""
    remarks = [*profiled.notes, *(f"Warning: {warning}" for warning in profiled.warnings)]
    lines = [
        *(line for remark in remarks for line in _comment(remark)),
        yaml_text(_appliable(written)).rstrip("\n"),
        "  # The times are for one micro-batch, and the sizes are bytes per GPU.",
        "  profile:",
        *_profile_lines(profiled.figures),
        _uncertainty_line(profiled),
        *_comment(profiled.verdict),
    ]
    return "\n".join(lines) + "\n"


def _appliable(written: Mapping[str, Any]) -> dict[str, Any]:
    """Without what the cluster added and what is replaced, and with the spec last."""
    job = json.loads(json.dumps(written))
    metadata = {name: value for name, value in job["metadata"].items() if name not in _SERVER_FIELDS}
    metadata.get("annotations", {}).pop(_LAST_APPLIED, None)
    if not metadata.get("annotations"):
        metadata.pop("annotations", None)
    spec = {name: value for name, value in job["spec"].items() if name not in _REPLACED}
    return {"apiVersion": job["apiVersion"], "kind": job["kind"], "metadata": metadata, "spec": spec}


def _profile_lines(figures: Figures) -> Iterator[str]:
    profile = figures.to_json()
    for name, figure in figures.sizes.items():
        yield _line(f"    {name}: {profile[name]}", figure.origin)
    yield "    stages:"
    for stage, values in zip(figures.stages, profile["stages"]):
        for name in _STAGE_FIELDS:
            if name in values:
                lead = "    - " if name == _STAGE_FIELDS[0] else "      "
                yield _line(f"{lead}{name}: {values[name]}", stage.figures[name].origin)
        if stage.collectives:
            yield _line("      collectives:", stage.collectives_origin)
            for collective in values["collectives"]:
                yield f"      - {json.dumps(collective)}"


def _uncertainty_line(profiled: Profiled) -> str:
    percent = profiled.uncertainty_percent
    if not profiled.takes_uncertainty:
        return f"  # The uncertainty would be {percent}%, but Joint plans rates for exact times. Auto can allow for it."
    return _line(f"  uncertainty: {percent}%", "the spread of the steps, and what was not measured")


def _line(text: str, comment: str) -> str:
    return f"{text:{_COMMENT_COLUMN}}  # {comment}"


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(printable(text), _WIDTH, break_on_hyphens=False)]
