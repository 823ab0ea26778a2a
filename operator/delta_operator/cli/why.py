"""The commands that show what was decided, and why. They only read, from files or from a cluster."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from delta_operator.cli.terminal import EXIT_UNSERVED, show, warn, working

_Files = Annotated[
    list[str] | None,
    typer.Argument(metavar="FILE", help="Files, folders or -, as for plan. Without any, kubectl's cluster."),
]
_MoreFiles = Annotated[list[str] | None, typer.Option("--filename", "-f", metavar="FILE", help="The same as FILE.")]
_Namespace = Annotated[
    str | None,
    typer.Option(
        "--namespace", "-n", metavar="NAME", help="Only this namespace's jobs. Default: all that you may see."
    ),
]


def status(files: _Files = None, more: _MoreFiles = None, namespace: _Namespace = None) -> None:
    """Show each block's ports, each job's state, and the loans."""
    from delta_operator.cli.loading import load
    from delta_operator.report.status import overview
    from delta_operator.report.text import as_text

    with working() as progress:
        state = load([*(files or ()), *(more or ())], namespace, progress)
    warn(state.gaps)
    show(as_text(overview(state)))


def explain(
    job: Annotated[str, typer.Argument(metavar="JOB", help="A TrainingJob, as NAME or NAMESPACE/NAME.")],
    files: _Files = None,
    more: _MoreFiles = None,
    namespace: _Namespace = None,
) -> None:
    """Show where a job's time goes and what would change it."""
    from delta_operator.cli.loading import load
    from delta_operator.report.text import as_text

    with working() as progress:
        state = load([*(files or ()), *(more or ())], namespace, progress)
        found = state.find(job)
        from delta_operator.report.explain import explanation

        sections = explanation(state, found, progress)
    warn(state.gaps)
    show(as_text(sections))


def report(
    files: _Files = None,
    more: _MoreFiles = None,
    namespace: _Namespace = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="OUT", help="The page's file, or - for standard output.")
    ] = Path("delta-report.html"),
    jobs: Annotated[
        list[str] | None,
        typer.Option("--job", metavar="JOB", help="A job to show in detail; may be repeated. Default: the largest."),
    ] = None,
    compare: Annotated[
        bool | None,
        typer.Option("--compare/--no-compare", help="Plot what deltactl compare finds. Default: if the jobs are few."),
    ] = None,
) -> None:
    """Write one self-contained HTML page about fabrics and jobs."""
    from delta_operator.cli.loading import load
    from delta_operator.cli.saving import check_output, write_text

    inputs = [*(files or ()), *(more or ())]
    path = None if str(output) == "-" else output
    with working() as progress:
        check_output("--output", path, inputs)
        state = load(inputs, namespace, progress)
        chosen = [state.find(name) for name in jobs or ()]
        from delta_operator.report.html.page import comparisons_for, page

        comparisons = [] if compare is False else comparisons_for(state, progress, is_asked_for=bool(compare))
        html = page(state, chosen, comparisons, progress)
        if path:
            write_text("--output", path, html)
    warn(state.gaps)
    show(f"Wrote {path}\n" if path else html)


def routes(
    files: _Files = None,
    more: _MoreFiles = None,
    namespace: _Namespace = None,
    output: Annotated[
        Literal["table", "json"], typer.Option("--output", "-o", help="A table, or JSON for programs.")
    ] = "table",
) -> None:
    """Show the next hops and ports from each block of a job toward each other one.

    Exits with 1 when the guaranteed circuits of a Ready job do not join all its blocks, and with 2 on bad input.
    """
    from delta_operator.cli.loading import load

    inputs = [*(files or ()), *(more or ())]
    with working() as progress:
        state = load(inputs, namespace, progress, with_circuits=True)
        from delta_operator.report.routes import as_table, check_saved, json_pieces, routing_of

        if inputs:
            check_saved(state)
        routing = routing_of(state)
    warn([*state.gaps, *routing.warnings])
    for piece in json_pieces(routing.routers) if output == "json" else [as_table(routing.routers)]:
        show(piece)
    if routing.errors:
        warn(routing.errors, "error")
        raise typer.Exit(EXIT_UNSERVED)
