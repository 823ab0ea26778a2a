"""Measurements beside their targets, as a Markdown table."""

from collections.abc import Iterable
from typing import NamedTuple


class Row(NamedTuple):
    what: str
    measured: str
    target: str = ""
    met: bool | None = None
    note: str = ""


def at_most(what: str, measured: float, target: float, unit: str, note: str = "") -> Row:
    return Row(what, f"{measured:,.4g}{unit}", f"at most {target:,}{unit}", measured <= target, note)


def at_least(what: str, measured: float, target: float, unit: str, note: str = "") -> Row:
    return Row(what, f"{measured:,.4g}{unit}", f"at least {target:,}{unit}", measured >= target, note)


def report(rows: Iterable[Row]) -> None:
    """Each row is printed as soon as it is measured."""
    print("| What | Measured | Target | Detail |\n|---|--:|---|---|", flush=True)
    for row in rows:
        print(
            f"| {row.what} | {row.measured} | {row.target}{' (missed)' * (row.met is False)} | {row.note} |", flush=True
        )
