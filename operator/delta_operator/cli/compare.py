"""`deltactl compare`: what the planner, lending and the ports themselves are worth to these jobs."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from delta_operator.cli.terminal import EXIT_UNSERVED, show, warn, working


def compare(
    files: Annotated[list[str], typer.Argument(metavar="FILE", help="Files, folders or -, as for plan.")],
    output: Annotated[
        Literal["table", "json"], typer.Option("--output", "-o", help="Tables, or JSON for programs.")
    ] = "table",
    time_limit: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Replaces solver.timeLimit of every job, e.g. 30s.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="OUT", help="Also write the HTML report, with this comparison's plot.")
    ] = None,
) -> None:
    """Compare Auto, the baselines and a non-blocking network, with all, half and a quarter of the ports.

    Needs no cluster. Exits with 0 when every job has its circuits on the fabric as it is, 1 when one waits or has
    failed, and 2 on bad input.
    """
    from delta_operator.api.fabric import OCSFabric
    from delta_operator.cli.plan import settled, solver_overrides
    from delta_operator.cli.saving import check_output, write_text
    from delta_operator.files.manifests import BadInput, file_name, read
    from delta_operator.report.state import state_of
    from delta_operator.report.text import Section, as_text, lines, why_unserved

    with working() as progress:
        check_output("--report", report, files)
        overrides = solver_overrides("Auto", time_limit)
        given = read(files)
        if not any(isinstance(each.resource, OCSFabric) for each in given.manifests):
            names = ", ".join(map(file_name, files))
            raise BadInput(f"{names}: found no OCSFabric, and so no ports to compare; name the fabric's file too")
        state = state_of(settled(given, overrides, progress))

        from delta_operator.report import compare_text
        from delta_operator.report.compare import comparison_of

        comparisons = [comparison_of(state, fabric, time_limit, progress) for fabric in state.fabrics.values()]
        if report:
            from delta_operator.report.html.page import page

            write_text("--report", report, page(state, (), comparisons, progress))

    unserved = {job.key: reason for job in state.jobs if (reason := why_unserved(job))}
    without_fabric = {}
    for job in state.jobs:
        if job.spec.fabric not in state.fabrics and not (job.status and job.status.phase == "Finished"):
            without_fabric[job.key] = f"Its OCSFabric, {job.spec.fabric}, is not in the input."
    for comparison in comparisons:
        edited = [job.key for job in comparison.jobs if job.key in unserved]
        warn(f"{key} is compared as it was admitted. {unserved[key]}" for key in edited)
    if output == "json":
        show(compare_text.as_json(comparisons, without_fabric))
    else:
        sections: list[Section] = []
        for comparison in comparisons:
            sections += compare_text.sections(comparison)
        show(as_text([*sections, lines(compare_text.left_out_lines(without_fabric))]))
    if unserved or without_fabric:
        raise typer.Exit(EXIT_UNSERVED)
