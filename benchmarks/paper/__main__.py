"""The command line: python -m benchmarks.paper --help."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from benchmarks.paper.experiments import FULL, QUICK
from benchmarks.paper.run import run

_LIMIT_HELP = (
    "Seconds for each run of Topo and Joint. "
    f"By default the small sizes get {FULL.small_limit_seconds}, and the others {FULL.limit_seconds}."
)


def main(
    quick: Annotated[bool, typer.Option("--quick", help="Two values on each axis, in a few minutes.")] = False,
    time_limit: Annotated[float | None, typer.Option(min=0.1, help=_LIMIT_HELP)] = None,
    output: Annotated[Path, typer.Option(file_okay=False, help="Points found here are reused.")] = Path("build/paper"),
    page: Annotated[
        Path | None, typer.Option(exists=True, dir_okay=False, help="Also rewrite this page's tables and plots.")
    ] = None,
) -> None:
    """Run the evaluation of DELTA (Ye et al., 2026). An interrupted run resumes where it stopped."""
    experiments = QUICK if quick else FULL
    if time_limit:
        experiments = replace(experiments, limit_seconds=time_limit, small_limit_seconds=time_limit)
    run(experiments, output, page)


typer.run(main)
