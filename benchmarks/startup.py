"""What `deltactl plan` takes from start to end, on a new installation and later, beside the released version.

Both versions have their bytecode, as pip leaves it. A new installation is an empty NUMBA_CACHE_DIR.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.released import CURRENT, Run, Version, released
from benchmarks.targets import Row, at_least, report

_SMALL = ("examples/small.yaml", "examples/model.yaml", "examples/lending")
_LARGER = ("testbed/cases/ragged.yaml", "testbed/cases/deepseek-671b.yaml")
"""The first starts as plain Python and changes to compiled code, which is the worst case. The second is compiled."""
_WARM_RUNS = 5


def _plan(version: Version, file: str, cache: Path, bytecode: Path) -> Run:
    variables = {"NUMBA_CACHE_DIR": str(cache), "PYTHONPYCACHEPREFIX": str(bytecode), "PYTHONDONTWRITEBYTECODE": ""}
    run = version.run([*version.deltactl, "plan", str(CURRENT.root / file)], variables)
    if run.exit_code:
        sys.exit(f"{file} failed, {version.name}:\n{run.output}")
    return run


def _row(what: str, before: list[Run], now: list[Run], target: int | None) -> Row:
    """Compares the least of each figure, since other work on the machine only adds to them."""

    def least(field: str, form: str) -> str:
        return " against ".join(form.format(min(getattr(run, field) for run in runs)) for runs in (now, before))

    speed = min(run.seconds for run in before) / min(run.seconds for run in now)
    note = f"{least('seconds', '{:.2f} s')}; CPU {least('cpu_seconds', '{:.2f} s')}; {least('megabytes', '{:.0f} MB')}"
    what += ": speed against the release"
    return at_least(what, round(speed, 2), target, "×", note) if target else Row(what, f"{speed:.2f}×", note=note)


def _rows(scratch: Path) -> Iterator[Row]:
    old = released()
    bytecode = scratch / "bytecode"
    for version in (old, CURRENT):  # Writes the bytecode of all that compiling imports, too.
        _plan(version, _LARGER[-1], scratch / "unused", bytecode)
    for file in (*_SMALL, *_LARGER):
        cache = scratch / Path(file).stem
        before = []
        now = []
        for _ in range(1 + _WARM_RUNS):  # In turns, so that both meet the same load.
            before.append(_plan(old, file, cache, bytecode))
            now.append(_plan(CURRENT, file, cache, bytecode))
        yield _row(f"{file}, first plan", before[:1], now[:1], 3 if file in _SMALL else None)
        yield _row(f"{file}, later plans", before[1:], now[1:], 2 if file in _SMALL else None)


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        report(_rows(Path(folder)))
