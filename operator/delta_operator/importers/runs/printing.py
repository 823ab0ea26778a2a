"""A user's TrainingJob again, with a new profile and a comment on each of its figures."""

import json
import re
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import yaml

from delta_operator.api.quoting import printable
from delta_operator.importers.runs.figures import TIMES, Figures
from delta_operator.importers.runs.profiling import Profiled

_WIDTH = 118
_COMMENT_COLUMN = 34
_STAGE_FIELDS = (*TIMES, "gradientSize", "parameterSize")
_REPLACED = ("model", "profile", "uncertainty")
_SERVER_FIELDS = ("uid", "resourceVersion", "generation", "creationTimestamp", "managedFields", "selfLink")
"""With these, applying the job would fail once anything else had changed it."""
_LAST_APPLIED = "kubectl.kubernetes.io/last-applied-configuration"
_NO_WORD = re.compile(r"[yYnN]$|[-+.0-9][-+.0-9_a-fA-FoOxX]*$")


class _Dumper(yaml.SafeDumper):
    """kubectl takes more words for booleans and numbers than PyYAML does."""


_Dumper.add_implicit_resolver("tag:yaml.org,2002:float", _NO_WORD, None)


def job_text(written: Mapping[str, Any], profiled: Profiled) -> str:
    """`written` is the job as the user's file has it, so that no default is added."""
    remarks = [*profiled.notes, *(f"Warning: {warning}" for warning in profiled.warnings)]
    lines = [
        *(line for remark in remarks for line in _comment(remark)),
        yaml.dump(_appliable(written), Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=2**30).rstrip("\n"),
        "  # The times are for one micro-batch, and the sizes are bytes per GPU.",
        "  profile:",
        *_profile_lines(profiled.figures),
        _line(f"  uncertainty: {profiled.uncertainty_percent}%", "the spread of the steps, and what was not measured"),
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


def _line(text: str, comment: str) -> str:
    return f"{text:{_COMMENT_COLUMN}}  # {comment}"


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(printable(text), _WIDTH, break_on_hyphens=False)]
