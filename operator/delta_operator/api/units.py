"""Durations, sizes and percentages. Specs keep them as written; these functions read them, and write figures."""

import re
from decimal import Decimal
from typing import Annotated

from pydantic import Field, StrictInt

from delta_operator.api.rules import Form, Rule

_NUMBER = r"[0-9]+(\.[0-9]+)?"
_SECONDS = {"ns": "1e-9", "us": "1e-6", "µs": "1e-6", "ms": "1e-3", "s": "1", "m": "60", "h": "3600"}
_BYTES = {"": 1, "k": 10**3, "M": 10**6, "G": 10**9, "T": 10**12, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30, "Ti": 2**40}
_DURATION_PART = rf"({_NUMBER})({'|'.join(_SECONDS)})"
_SIZE = rf"^{_NUMBER}([eE]\+?[0-9][0-9]?|[kMGT]|[KMGT]i)?$"


def seconds(duration: str) -> float:
    """The value of a duration that has been validated, such as "70ms"."""
    parts = re.findall(_DURATION_PART, duration)
    return float(sum(Decimal(number) * Decimal(_SECONDS[unit]) for number, _, unit in parts))


def size_bytes(size: int | str) -> float:
    """The value of a quantity that has been validated, such as "12Mi"."""
    text = str(size)
    number = text.rstrip("kKMGTi")
    return float(Decimal(number) * _BYTES[text.removeprefix(number)])


def fraction(percent: str) -> float:
    """The value of a percentage that has been validated: "5%" is 0.05."""
    return float(Decimal(percent.removesuffix("%")) / 100)


def duration_text(seconds: float) -> str:
    """For people: "11.69s" or "251.8ms"."""
    return f"{seconds:.2f}s" if round(seconds, 4) >= 1 else f"{seconds * 1000:.4g}ms"


def ratio_text(ratio: float) -> str:
    """For people: "1.18"."""
    return f"{ratio:.2f}"


def _at_most(limit: str) -> Rule[str]:
    return Rule(
        cel=f"duration(self) <= duration('{limit}')",
        holds=lambda duration: seconds(duration) <= seconds(limit),
        message=f"must be at most {limit}",
    )


_POSITIVE = Rule[str](
    cel="duration(self) > duration('0s')",
    holds=lambda duration: seconds(duration) >= 1e-9,  # CEL counts whole nanoseconds.
    message="must be more than 0s",
)

Duration = Annotated[
    str,
    Field(max_length=32, pattern=rf"^({_DURATION_PART})+$"),
    Form("a duration with its unit, such as 61.5ms, 30s or 1h30m"),
]
StepTime = Annotated[Duration, _at_most("1h")]
PassTime = Annotated[StepTime, _POSITIVE]
TimeLimit = Annotated[Duration, _POSITIVE, _at_most("24h")]

_MAX_SIZE = "16Ti"
SIZE_LIMIT = f"must be at most {_MAX_SIZE}"


def size_fits_cel(value: str) -> str:
    """The whole rule, for a value that a schema has once."""
    text_fits = f"!quantity({value}).isGreaterThan(quantity('{_MAX_SIZE}'))"
    return f"(type({value}) == int ? {value} <= {size_bytes(_MAX_SIZE):.0f} : {text_fits})"


def _size_fits(size: int | str) -> bool:
    return size_bytes(size) <= size_bytes(_MAX_SIZE)


_Quantity = Annotated[
    Annotated[StrictInt, Field(ge=0)] | Annotated[str, Field(max_length=32, pattern=_SIZE)],
    Form("a number of bytes, such as 1500000, 12Mi or 1.5G"),
]
Size = Annotated[_Quantity, Rule[int | str](cel=size_fits_cel("self"), holds=_size_fits, message=SIZE_LIMIT)]
ListedSize = Annotated[
    _Quantity,
    Field(json_schema_extra={"maximum": int(size_bytes(_MAX_SIZE))}),
    Rule[int | str](cel=None, holds=_size_fits, message=SIZE_LIMIT),
]
"""A size in a list. Before 1.34, Kubernetes costs any rule on it as if it were 3 MB of text, and refuses the CRD. So
the API server bounds only a number here, and the models bound both."""


def _at_most_percent(limit: int) -> Rule[str]:
    return Rule(
        cel=f"double(self.replace('%', '')) <= {limit}.0",
        holds=lambda percent: fraction(percent) <= limit / 100,
        message=f"must be at most {limit}%",
    )


MAX_UNCERTAINTY_PERCENT = 90

_Percentage = Annotated[str, Field(max_length=16, pattern=rf"^{_NUMBER}%$"), Form("a percentage, such as 0.1%")]
Percent = Annotated[_Percentage, _at_most_percent(1000)]
Uncertainty = Annotated[_Percentage, _at_most_percent(MAX_UNCERTAINTY_PERCENT)]
