"""Run the operator on the local control plane as the chart would: with its arguments, accounts and roles."""

import argparse
import json
import subprocess
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from testbed.cluster.control_plane import ControlPlane
from testbed.cluster.programs import SetupError, program

CHART = Path(__file__).parents[2] / "charts" / "delta"
Json = dict[str, Any]


def render(*flags: str, chart: Path = CHART) -> list[Json]:
    """The objects of `helm template`, which needs no cluster."""
    done = subprocess.run([program("helm"), "template", "delta", chart, *flags], capture_output=True, text=True)
    if done.returncode:
        raise SetupError(done.stderr)
    return [each for each in yaml.safe_load_all(done.stdout) if each]


def as_deployed(
    plane: ControlPlane, command: str, *flags: str, chart: Path = CHART
) -> tuple[list[str], dict[str, str]]:
    """The arguments of deltactl and the variables to add, for "controller" or "driver". The flags come last, and win.

    The chart's accounts are made in the namespace that the flags give, or else in the default one.
    """
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--namespace", "-n", default="default")
    namespace = parser.parse_known_args(flags)[0].namespace
    pod = _pods(plane, namespace, chart)[command]
    (container,) = pod["containers"]
    kubeconfig = account_kubeconfig(plane, namespace, pod["serviceAccountName"])
    return [*container["args"], "--listen=127.0.0.1:0", *flags], variables(container) | {"KUBECONFIG": str(kubeconfig)}


def variables(container: Json, metadata: Json | None = None) -> dict[str, str]:
    """A container's environment. Without its pod's metadata, what would come from there is left out."""
    found = {}
    for each in container.get("env", ()):
        if "value" in each:
            found[each["name"]] = each["value"]
        elif metadata:
            found[each["name"]] = metadata[each["valueFrom"]["fieldRef"]["fieldPath"].removeprefix("metadata.")]
    return found


def token(plane: ControlPlane, namespace: str, account: str) -> str:
    return plane.kubectl("create", "token", account, f"--namespace={namespace}", "--duration=24h").stdout.strip()


def account_kubeconfig(plane: ControlPlane, namespace: str, account: str) -> Path:
    config = json.loads(plane.kubeconfig.read_text())
    config["users"] = [{"name": account, "user": {"token": token(plane, namespace, account)}}]
    config["contexts"][0]["context"] |= {"user": account, "namespace": namespace}
    # Another replica may be reading it.
    partial = plane.folder / f"{namespace}.{account}.partial"
    partial.write_text(json.dumps(config))
    return partial.replace(partial.with_suffix(".kubeconfig"))


@cache
def _pods(plane: ControlPlane, namespace: str, chart: Path) -> dict[str, Json]:
    """Apply the chart's accounts and roles, and return the spec of each Deployment's pods."""
    objects = render(f"--namespace={namespace}", "--set=crds.enabled=false", chart=chart)
    accounts = [each for each in objects if each["kind"] == "ServiceAccount" or "Role" in each["kind"]]
    for each in accounts:
        # A cluster has one release, but tests share a control plane.
        if each["kind"] == "ClusterRoleBinding":
            each["metadata"]["name"] += f"-{namespace}"
    plane.kubectl("apply", "--server-side", "-f", "-", stdin=yaml.safe_dump_all(accounts))
    pods = (each["spec"]["template"]["spec"] for each in objects if each["kind"] == "Deployment")
    return {pod["containers"][0]["name"]: pod for pod in pods}
