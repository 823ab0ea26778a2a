"""Durations, sizes and percentages. Specs keep them as written; these functions read them."""

import re
from decimal import Decimal
from typing import Annotated

from pydantic import Field, StrictInt

_NUMBER = r"[0-9]+(\.[0-9]+)?"
_SECONDS = {"ns": "1e-9", "us": "1e-6", "µs": "1e-6", "ms": "1e-3", "s": "1", "m": "60", "h": "3600"}
_BYTES = {"": 1, "k": 10**3, "M": 10**6, "G": 10**9, "T": 10**12, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30, "Ti": 2**40}
_DURATION_PART = rf"({_NUMBER})({'|'.join(_SECONDS)})"
_SIZE = rf"^({_NUMBER}([eE][0-9][0-9]?)?)([kMGT]|[KMGT]i)?$"

Duration = Annotated[str, Field(max_length=32, pattern=rf"^({_DURATION_PART})+$")]
Size = Annotated[StrictInt, Field(ge=0)] | Annotated[str, Field(max_length=32, pattern=_SIZE)]
Percent = Annotated[str, Field(max_length=16, pattern=rf"^{_NUMBER}%$")]


def seconds(duration: str) -> float:
    parts = re.findall(_DURATION_PART, duration)
    return float(sum(Decimal(number) * Decimal(_SECONDS[unit]) for number, _, unit in parts))


def size_bytes(size: int | str) -> float:
    ((number, _, _, unit),) = re.findall(_SIZE, str(size))
    return float(Decimal(number) * _BYTES[unit])


def fraction(percent: str) -> float:
    return float(Decimal(percent.removesuffix("%")) / 100)
