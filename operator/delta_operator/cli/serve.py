"""The two long-running commands. They import late, so that the other commands start without Kopf."""

import logging
from collections.abc import Callable, Coroutine

import typer


def controller() -> None:
    """Admit TrainingJobs and plan their circuits. Finds its cluster as kubectl does."""
    from delta_operator.controller.main import run

    _serve(run)


def driver() -> None:
    """Make each switch match its OCSConfig. Finds its cluster as kubectl does."""
    from delta_operator.driver.main import run

    _serve(run)


def _serve(run: Callable[[], Coroutine[None, None, None]]) -> None:
    import asyncio

    from delta_operator.runtime.cluster import ClusterError

    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)-7s %(message)s")
    # Kopf reports every handler call at INFO.
    logging.getLogger("kopf").setLevel(logging.WARNING)
    try:
        asyncio.run(run())
    except ClusterError as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(1) from None
