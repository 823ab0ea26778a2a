"""The command and its options. The readers and the simulator load when it runs."""

from typing import Annotated

import typer

from delta_operator.cli.terminal import show, warn, working


def profile(
    job_file: Annotated[
        str,
        typer.Argument(
            metavar="JOB.yaml", help="The job, perhaps with its status and fabric, or - for standard input."
        ),
    ],
    runs: Annotated[
        list[str],
        typer.Argument(metavar="RUN...", help="Megatron logs or PyTorch profiler traces, folders of them, or -."),
    ],
    job: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which job, as NAME or NAMESPACE/NAME, if the file has several.")
    ] = None,
    port_gbps: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, max=2**20, help="A GPU's NIC in the run, in Gb/s. The default is the fabric's, or 400."
        ),
    ] = None,
) -> None:
    """Print a job with a profile that is measured from its own run.

    Ends with the measured step time beside the predicted one. Exits with 2 on bad input, or a run of another job.
    """
    from delta_operator.cli.profiled import profiled_text

    with working() as progress:
        text, warnings, verdict = profiled_text(job_file, runs, job, port_gbps, progress)
    warn(warnings)
    show(text)
    typer.echo(verdict, err=True)
