"""A profile while it is put together: each figure, with where it came from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from enum import StrEnum
from typing import Any, NamedTuple

from delta_operator.api.job_spec import CollectiveProfile

TIMES = ("forward", "backward", "weightBackward", "optimizer")
PASSES = TIMES[:2]

_DIGITS = 5
_LEAST_PASS_SECONDS = 1e-9


class Origin(StrEnum):
    """The values are the comments in the printed job."""

    MEASURED = "measured"
    PARTLY_MEASURED = "measured for the groups that the run shows, and estimated for the others"
    INFERRED = "inferred from the ranks that were measured"
    OLD_SHARE = "its old share of backward"
    SCALED = "scaled to the measured step time"
    ESTIMATED = "estimated from the model's shape"
    KEPT = "kept from the job's profile"


class Figure(NamedTuple):
    """Seconds or bytes."""

    value: float
    origin: Origin


@dataclass(frozen=True)
class StageFigures:
    """A StageProfile, by the names of its fields in YAML."""

    figures: Mapping[str, Figure]
    collectives: tuple[CollectiveProfile, ...]
    collectives_origin: Origin

    def changed(self, figures: Mapping[str, Figure]) -> "StageFigures":
        return replace(self, figures={**self.figures, **figures})

    def to_json(self) -> dict[str, Any]:
        values = {name: figure.value for name, figure in self.figures.items()}
        for name in PASSES:
            values[name] = max(values[name], _LEAST_PASS_SECONDS)
        if "weightBackward" in values:
            values["weightBackward"] = min(values["weightBackward"], values["backward"])
        written: dict[str, Any] = {
            name: duration(value) if name in TIMES else quantity(value) for name, value in values.items()
        }
        if self.collectives:
            written["collectives"] = [each.model_dump(mode="json", by_alias=True) for each in self.collectives]
        return written


@dataclass(frozen=True)
class Figures:
    """A Profile, with an entry for every stage."""

    sizes: Mapping[str, Figure]
    """Those that belong to no stage."""
    stages: tuple[StageFigures, ...]

    def to_json(self) -> dict[str, Any]:
        sizes = {name: quantity(figure.value) for name, figure in self.sizes.items()}
        return {**sizes, "stages": [stage.to_json() for stage in self.stages]}

    def origins(self, names: tuple[str, ...]) -> set[Origin]:
        """Those of these figures, in any stage."""
        return {stage.figures[name].origin for stage in self.stages for name in names if name in stage.figures}


def duration(seconds: float) -> str:
    """As a spec has it, to more digits than a run repeats."""
    return f"{_rounded(seconds)}s" if seconds >= 1 or not seconds else f"{_rounded(seconds * 1000)}ms"


def quantity(size_bytes: float) -> int | str:
    """Likewise."""
    for unit, size in (("Gi", 2**30), ("Mi", 2**20), ("Ki", 2**10)):
        if size_bytes >= size:
            return f"{_rounded(size_bytes / size)}{unit}"
    return round(size_bytes)


def _rounded(number: float) -> str:
    """With no exponent."""
    return f"{Decimal(f'{round(number, 6):.{_DIGITS}g}'):f}"
