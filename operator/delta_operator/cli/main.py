"""The commands and their options. Each imports what it needs when it runs, to keep start-up short."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from delta_ocs.solve.algorithms import Algorithm
from delta_operator.api.job import TrainingJob
from delta_operator.cli.compare import compare
from delta_operator.cli.init import InitCommand, init
from delta_operator.cli.profile import profile
from delta_operator.cli.serve import controller, driver, mock_switch
from delta_operator.cli.terminal import EXIT_UNSERVED, show, warn, working
from delta_operator.cli.why import explain, report, routes, status

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"deltactl {version('delta-ocs')}")
        raise typer.Exit


@app.callback()
def _deltactl(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Plan and run optical circuits for training jobs."""


@app.command()
def plan(
    files: Annotated[
        list[str], typer.Argument(metavar="FILE", help="YAML or JSON files, folders, or - for standard input.")
    ],
    output: Annotated[
        Literal["table", "yaml", "json"],
        typer.Option("--output", "-o", help="A table, or one List of all objects with their status."),
    ] = "table",
    algorithm: Annotated[
        Algorithm | None,
        typer.Option(case_sensitive=False, help="Replaces solver.algorithm of jobs that hold no circuits yet."),
    ] = None,
    time_limit: Annotated[
        str | None,
        typer.Option(metavar="DURATION", help="Replaces solver.timeLimit of jobs that hold no circuits yet, e.g. 30s."),
    ] = None,
    schedule: Annotated[
        Path | None, typer.Option(metavar="OUT", help="Write every transfer's times and rates to this JSON file.")
    ] = None,
    trace: Annotated[
        Path | None, typer.Option(metavar="OUT", help="Write the predicted iteration to this file, for Perfetto.")
    ] = None,
) -> None:
    """Show where a fabric and its jobs would settle. Needs no cluster.

    Exits with 0 when every job has its circuits, 1 when one waits or has failed, and 2 on bad input.
    """
    from delta_operator.cli.plan import schedules, settled, solver_overrides
    from delta_operator.cli.saving import check_output, write_json
    from delta_operator.files.manifests import read
    from delta_operator.report.text import as_json, as_table, as_yaml, why_unserved

    left_out: list[str] = []
    with working() as progress:
        check_output("--schedule", schedule, files)
        check_output("--trace", trace, files)
        overrides = solver_overrides(algorithm, time_limit)
        resources = settled(read(files), overrides, progress)
        if schedule:
            write_json("--schedule", schedule, schedules(resources))
        if trace:
            from delta_operator.report.trace import chrome_trace

            events, left_out = chrome_trace(resources, progress)
            write_json("--trace", trace, events)
    warn(left_out)
    show({"table": as_table, "yaml": as_yaml, "json": as_json}[output](resources))
    if any(why_unserved(job) for job in resources if isinstance(job, TrainingJob)):
        raise typer.Exit(EXIT_UNSERVED)


app.command(cls=InitCommand)(init)
app.command()(profile)
app.command()(compare)
app.command()(status)
app.command()(explain)
app.command()(report)
app.command()(routes)
app.command()(controller)
app.command()(driver)
app.command()(mock_switch)


def main() -> None:
    """Run deltactl or kubectl-delta."""
    app()
