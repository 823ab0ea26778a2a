"""Measures every point, then writes the plots and tables."""

import re
from pathlib import Path

from rich.console import Console
from rich.markdown import Markdown
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from benchmarks.paper.experiments import Experiments, Point
from benchmarks.paper.measure import Result, cached, measure
from benchmarks.paper.plots import plots
from benchmarks.paper.tables import tables
from delta_ocs.compiled import always_compile


def run(experiments: Experiments, output: Path, page: Path | None = None) -> None:
    console = Console()
    results = _measure_all(experiments, output / "points", console)
    made = tables(experiments, results)
    folders = [output, page.parent / "images"] if page else [output]
    for name, figure in plots(experiments, results):
        for folder in folders:
            folder.mkdir(exist_ok=True)
            figure.savefig(folder / f"paper-{name}.png", dpi=80)
    report = "\n".join(made.values())
    (output / "tables.md").write_text(report, encoding="utf-8")
    if page:
        # A table follows a comment with its name, and ends at the next blank line.
        text = page.read_text(encoding="utf-8")
        text = re.sub(r"(<!-- table: (\S+) -->\n\n)(\|.*\n)*", lambda found: found[1] + made[found[2]], text)
        page.write_text(text, encoding="utf-8")
    console.print(Markdown(report))
    console.print(f"The plots and tables are in {output}.", markup=False)


def _measure_all(experiments: Experiments, folder: Path, console: Console) -> dict[Point, Result]:
    folder.mkdir(parents=True, exist_ok=True)
    points, results = experiments.points(), {}
    columns = (MofNCompleteColumn(), BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}"))
    with Progress(*columns, console=console, refresh_per_second=2) as progress:
        task = progress.add_task("Compiling the simulator", total=len(points))
        always_compile()
        for algorithm in ("Fast", "Joint"):  # So that no point's time includes compiling.
            measure(Point("mixtral-8x22b", algorithm, micro_batches=2), limit_seconds=1)
        for done, point in enumerate(points):
            progress.update(task, description=str(point))
            if not console.is_terminal:
                console.print(f"{done + 1}/{len(points)} {point}", soft_wrap=True)
            results[point] = cached(point, experiments.limit_of(point), folder)
            progress.advance(task)
    return results
