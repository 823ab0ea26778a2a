"""A throwaway Kubernetes control plane on loopback, for the tests and the demo."""

import json
import os
import secrets
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self

from testbed.cluster.programs import SetupError, program

_CRDS = Path(__file__).parents[2] / "crds"
_START_SECONDS = 120
_STOP_SECONDS = 5

# Leads the process group of everything we start. Its input ends when we do, however we die, even by SIGKILL.
_REAPER = 'read -r _; rm -rf "$0"; kill -s KILL 0'


class ControlPlane:
    """etcd and kube-apiserver with the project's CRDs, as a context manager. Nothing it starts outlives it."""

    folder: Path
    kubeconfig: Path
    url: str
    env: dict[str, str]

    def __init__(self, *, crds: bool | Path = True, api_server_flags: Sequence[str] = ()) -> None:
        """`crds` may be a folder with those of another version."""
        self._api_server_flags = api_server_flags
        self._crds = _CRDS if crds is True else crds

    def __enter__(self) -> Self:
        for name in ("etcd", "kube-apiserver", "kubectl"):
            program(name)
        with ExitStack() as self._cleanup:
            self._start()
            self._cleanup = self._cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def pids(self) -> dict[str, int]:
        """The process IDs of its two programs."""
        return {"API server": self._api_server.pid, "etcd": self._etcd.pid}

    def kubectl(self, *args: str, stdin: str | None = None, check: bool = True) -> subprocess.CompletedProcess[str]:
        """Run kubectl as the cluster's administrator. With `check`, a failure raises CalledProcessError."""
        argv = [str(program("kubectl")), *args]
        done = subprocess.run(
            argv, input=stdin or "", env=self.env, capture_output=True, text=True, process_group=self._reaper.pid
        )
        if check and done.returncode:
            error = subprocess.CalledProcessError(done.returncode, argv, done.stdout, done.stderr)
            error.add_note(done.stderr)
            raise error
        return done

    def spawn(self, name: str, argv: Sequence[str], env: Mapping[str, str] | None = None) -> subprocess.Popen[bytes]:
        """Start a process that logs to folder/NAME.log and is stopped on exit. `env` replaces `self.env`."""
        process = self._launch(name, argv, self.env if env is None else env)
        self._cleanup.callback(_stop, process)
        return process

    def start_scheduling(self, *more_controllers: str) -> None:
        """Add the scheduler, and the controllers that run Jobs, collect garbage and empty deleted namespaces."""
        flags = [f"--kubeconfig={self.kubeconfig}", "--leader-elect=false", "--secure-port=0"]
        controllers = ",".join(
            ["--controllers=garbagecollector,namespace,job,clusterrole-aggregation", *more_controllers]
        )
        self.spawn("kube-scheduler", [str(program("kube-scheduler")), *flags])
        self.spawn("kube-controller-manager", [str(program("kube-controller-manager")), *flags, controllers])

    def log_tail(self, name: str) -> str:
        """The last lines that a spawned process wrote."""
        return "\n".join((self.folder / f"{name}.log").read_text(errors="replace").splitlines()[-20:])

    def restart_api_server(self) -> None:
        """Kill the API server, start it again on the same etcd and address, and wait until it serves."""
        self._kill_api_server()
        self._start_api_server()

    @contextmanager
    def etcd_stopped(self) -> Iterator[Path]:
        """Gives etcd's data folder, to copy or to replace. The API server is away meanwhile."""
        self._kill_api_server()
        _stop(self._etcd)
        yield self.folder / "etcd"
        self._start_etcd()
        self._start_api_server()

    def _start_etcd(self) -> None:
        self._etcd = self.spawn("etcd", [str(program("etcd")), *self._etcd_flags])

    def _launch(self, name: str, argv: Sequence[str], env: Mapping[str, str]) -> subprocess.Popen[bytes]:
        with (self.folder / f"{name}.log").open("ab") as log:
            return subprocess.Popen(
                argv, env=env, stdin=subprocess.DEVNULL, stdout=log, stderr=log, process_group=self._reaper.pid
            )

    def _start(self) -> None:
        self.folder = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="delta-ocs-")))
        # It must not hold our output open: `make demo-up` waits for that to close.
        reaper = subprocess.Popen(
            ["sh", "-c", _REAPER, self.folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
        self._reaper = self._cleanup.enter_context(reaper)
        self._cleanup.callback(os.killpg, reaper.pid, signal.SIGKILL)

        self._port, client_port, peer_port = _free_ports(3)
        self.url = f"https://127.0.0.1:{self._port}"
        self.etcd_url = f"http://127.0.0.1:{client_port}"
        peer_url = f"http://127.0.0.1:{peer_port}"
        self._write_credentials()
        self.env = {key: value for key, value in os.environ.items() if not key.startswith("KUBERNETES_")}
        self.env |= {"KUBECONFIG": str(self.kubeconfig), "KUBECACHEDIR": str(self.folder / "cache"), "KUBERC": "off"}

        self._etcd_flags = [
            f"--data-dir={self.folder / 'etcd'}",
            "--unsafe-no-fsync",
            f"--listen-client-urls={self.etcd_url}",
            f"--advertise-client-urls={self.etcd_url}",
            f"--listen-peer-urls={peer_url}",
            f"--initial-advertise-peer-urls={peer_url}",
            f"--initial-cluster=default={peer_url}",
        ]
        self._start_etcd()
        self._start_api_server()
        self._cleanup.callback(self._kill_api_server)
        if self._crds:
            self.kubectl("apply", "--server-side", "-f", str(self._crds))
            self.kubectl("wait", "--for=condition=Established", f"--timeout={_START_SECONDS}s", "-f", str(self._crds))

    def _write_credentials(self) -> None:
        token = secrets.token_hex(16)
        (self.folder / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
        cluster = {"server": self.url, "certificate-authority": str(self.folder / "apiserver.crt")}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "local", "cluster": cluster}],
            "users": [{"name": "admin", "user": {"token": token}}],
            "contexts": [{"name": "local", "context": {"cluster": "local", "user": "admin"}}],
            "current-context": "local",
        }
        self.kubeconfig = self.folder / "kubeconfig"
        self.kubeconfig.touch(mode=0o600)
        self.kubeconfig.write_text(json.dumps(config))

    def _kill_api_server(self) -> None:
        # A graceful stop would wait for every open watch.
        self._api_server.kill()
        self._api_server.wait()

    def _start_api_server(self) -> None:
        # The server makes this key for TLS before it reads the service account flags, which saves needing openssl.
        key = self.folder / "apiserver.key"
        flags = [
            f"--etcd-servers={self.etcd_url}",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            f"--secure-port={self._port}",
            f"--cert-dir={self.folder}",
            "--endpoint-reconciler-type=none",
            f"--token-auth-file={self.folder / 'tokens.csv'}",
            "--authorization-mode=RBAC",
            f"--service-account-issuer={self.url}",
            f"--service-account-key-file={key}",
            f"--service-account-signing-key-file={key}",
            "--service-cluster-ip-range=10.0.0.0/24",
            "--disable-admission-plugins=ServiceAccount,TaintNodesByCondition",
            "--enable-admission-plugins=OwnerReferencesPermissionEnforcement",
            *self._api_server_flags,
        ]
        self._api_server = self._launch("kube-apiserver", [str(program("kube-apiserver")), *flags], self.env)
        deadline = time.monotonic() + _START_SECONDS
        # The default namespace is made in the background, and can come after readiness.
        for path in ("/readyz", "/api/v1/namespaces/default"):
            while self.kubectl("get", "--raw", path, "--request-timeout=5s", check=False).returncode:
                for name, process in (("etcd", self._etcd), ("kube-apiserver", self._api_server)):
                    if process.poll() is not None:
                        raise SetupError(f"{name} exited with status {process.returncode}:\n{self.log_tail(name)}")
                if time.monotonic() > deadline:
                    log = self.log_tail("kube-apiserver")
                    raise SetupError(f"kube-apiserver was not ready after {_START_SECONDS} s:\n{log}")
                time.sleep(0.25)


def _free_ports(count: int) -> list[int]:
    with ExitStack() as held:
        return [held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(_STOP_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
