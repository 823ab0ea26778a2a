"""The long-running commands. They import late, so that the other commands start without Kopf."""

import logging
import re
from collections.abc import Coroutine
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NoReturn

import typer
from pydantic import TypeAdapter, ValidationError

from delta_operator.api.base import DnsLabel
from delta_operator.api.fabric import MAX_SWITCH_PORTS
from delta_operator.api.units import StepTime, seconds

if TYPE_CHECKING:
    from delta_operator.runtime.process import Lead


def _checked(form: Any, value: str | None) -> str | None:
    try:
        return None if value is None else str(TypeAdapter(form).validate_python(value))
    except ValidationError as error:
        raise typer.BadParameter(error.errors()[0]["msg"]) from None


_Namespace = Annotated[
    str | None,
    typer.Option(
        "--namespace",
        "-n",
        metavar="NAME",
        callback=lambda value: _checked(DnsLabel, value),
        help="The operator's namespace, for its Leases and Secrets. Default: kubectl's, or the pod's own.",
    ),
]


_Listen = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="Serve /healthz, /readyz and /metrics here. Without it no port is opened."),
]
_LogFormat = Annotated[Literal["text", "json"], typer.Option(help="JSON has one object on each line.")]


def _lease_duration(value: str) -> str:
    if seconds(str(_checked(StepTime, value))) not in range(3, 3601):
        raise typer.BadParameter("must be a whole number of seconds, from 3s to 1h")
    return value


_LeaseDuration = Annotated[
    str,
    typer.Option(
        metavar="DURATION", callback=_lease_duration, help="Another replica takes over after so long without a renewal."
    ),
]


def controller(
    namespace: _Namespace = None,
    listen: _Listen = None,
    log_format: _LogFormat = "text",
    lease_duration: _LeaseDuration = "15s",
) -> None:
    """Admit TrainingJobs and plan their circuits. Finds its cluster as kubectl does."""
    from delta_operator.controller.main import lead

    _operate("delta-controller", lead, namespace, listen, log_format, lease_duration)


def driver(
    namespace: _Namespace = None,
    listen: _Listen = None,
    log_format: _LogFormat = "text",
    lease_duration: _LeaseDuration = "15s",
) -> None:
    """Make each switch match its OCSConfig. Finds its cluster as kubectl does."""
    from delta_operator.driver.main import lead

    _operate("delta-driver", lead, namespace, listen, log_format, lease_duration)


def _address(listen: str) -> tuple[str, int]:
    """With no host, as in :8080, it is every IPv4 address."""
    address = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([-\w.]*)):([0-9]{1,5})", listen)
    if not address or int(address[3]) > 65535:
        raise typer.BadParameter("must be HOST:PORT, such as 127.0.0.1:8008", param_hint="--listen")
    return address[1] or address[2] or "0.0.0.0", int(address[3])


def _file(help_: str) -> object:
    return typer.Option(metavar="FILE", exists=True, dir_okay=False, help=help_)


def _count(help_: str) -> object:
    return typer.Option(metavar="N", min=0, help=help_)


def mock_switch(
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Port 0 takes a free one.")] = "127.0.0.1:8008",
    size: Annotated[
        int, typer.Option(metavar="N", min=1, max=MAX_SWITCH_PORTS, help="Ingress ports are 1..N, egress N+1..2N.")
    ] = 384,
    tls_cert: Annotated[Path | None, _file("Serve https with this PEM certificate.")] = None,
    tls_key: Annotated[Path | None, _file("The certificate's key.")] = None,
    username: Annotated[str | None, typer.Option(metavar="NAME", help="Ask for Basic authentication.")] = None,
    password_file: Annotated[Path | None, _file("Holds that user's password.")] = None,
    latency: Annotated[
        str, typer.Option(metavar="DURATION", callback=lambda value: _checked(StepTime, value), help="Delay requests.")
    ] = "0s",
    errors: Annotated[int, _count("Answer the first N requests with 503.")] = 0,
    lost_replies: Annotated[int, _count("Make the first N changes, and hang up.")] = 0,
    half_batches: Annotated[int, _count("Make half of each of the first N batches, and answer 500.")] = 0,
    ignored_changes: Annotated[int, _count("Answer the first N changes with success, and do not make them.")] = 0,
    busy_egress: Annotated[
        Literal["refuse", "steal"], typer.Option(help="What to do when asked for an egress that is in use.")
    ] = "refuse",
    failed_port: Annotated[list[int] | None, typer.Option(metavar="PORT", help="Fail this port. Repeatable.")] = None,
) -> None:
    """Serve a simulated switch over Polatis RESTCONF. PATCH /faults and POST /power-cycle inject faults as it runs."""
    from delta_operator.driver.simulated import SimulatedSwitch
    from delta_operator.mock_switch.app import application, inject
    from delta_operator.mock_switch.main import run, server_tls

    address = _address(listen)
    if bool(tls_cert) != bool(tls_key):
        raise typer.BadParameter("--tls-cert and --tls-key go together")
    if (username is None) != (password_file is None):
        raise typer.BadParameter("--username and --password-file go together")
    login = f"{username}:".encode() + password_file.read_bytes().rstrip(b"\r\n") if password_file else None
    switch = SimulatedSwitch(size=size)
    faults: dict[str, object] = {
        "latencySeconds": seconds(latency),
        "errors": errors,
        "lostReplies": lost_replies,
        "halfBatches": half_batches,
        "ignoredChanges": ignored_changes,
        "busyEgress": busy_egress,
        "failedPorts": failed_port or [],
    }
    try:
        inject(switch, faults)
        tls = server_tls(tls_cert, tls_key) if tls_cert and tls_key else None
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None
    except OSError:
        raise typer.BadParameter("--tls-cert and --tls-key must be a PEM certificate and its key") from None
    try:
        _serve(run(application(switch, login), *address, tls))
    except (OSError, UnicodeError) as error:
        _fail(f"cannot listen on {listen}: {error}")


def _operate(name: str, lead: "Lead", namespace: str | None, listen: str | None, log_format: str, lease: str) -> None:
    from delta_operator.runtime.cluster import ClusterError
    from delta_operator.runtime.process import serve

    # Kopf reports every handler call, and we report its failures ourselves.
    logging.getLogger("kopf").setLevel(logging.CRITICAL + 1)
    address = _address(listen) if listen is not None else None
    try:
        _serve(serve(name, lead, namespace, address, int(seconds(lease))), log_format)
    except ClusterError as error:
        logging.getLogger(__name__).error("%s", error)
        raise typer.Exit(1) from None


def _serve(process: Coroutine[None, None, None], log_format: str = "text") -> None:
    import asyncio

    from pythonjsonlogger.json import JsonFormatter

    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)-7s %(message)s")
    if log_format == "json":
        names = {"levelname": "level", "name": "logger"}
        logging.root.handlers[0].setFormatter(JsonFormatter([*names, "message"], rename_fields=names, timestamp="time"))
    logging.captureWarnings(True)
    asyncio.run(process)


def _fail(message: str) -> NoReturn:
    typer.echo(f"error: {message}", err=True)
    raise typer.Exit(1) from None
