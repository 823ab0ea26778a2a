"""The last release beside the work tree, so that one run can measure both."""

import io
import os
import subprocess
import sys
import tarfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import NamedTuple

RELEASE = "3016482"
_ROOT = Path(__file__).parents[1]


class Run(NamedTuple):
    """What a process cost, and what it printed."""

    seconds: float
    cpu_seconds: float
    megabytes: float
    exit_code: int
    output: str


class Version(NamedTuple):
    """A tree of the project's source. Both run on this environment's libraries."""

    name: str
    root: Path
    entry_module: str

    @property
    def environment(self) -> dict[str, str]:
        """For a process that is to import this version."""
        return os.environ | {"PYTHONPATH": os.pathsep.join(str(self.root / each) for each in ("delta", "operator"))}

    @property
    def deltactl(self) -> list[str]:
        """The start of its command line, as its installed script has it."""
        return [sys.executable, "-c", f"from {self.entry_module} import main; main()"]

    def run(self, command: Sequence[str], variables: Mapping[str, str] | None = None) -> Run:
        """A child's peak memory starts at this process's, so measure from one that has imported little."""
        with TemporaryFile() as output:
            began = time.perf_counter()
            environment = self.environment | dict(variables or {})
            with subprocess.Popen(command, env=environment, stdout=output, stderr=subprocess.STDOUT) as process:
                _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - began
            output.seek(0)
            return Run(
                seconds=seconds,
                cpu_seconds=usage.ru_utime + usage.ru_stime,
                megabytes=usage.ru_maxrss * 1024 / 1e6,
                exit_code=os.waitstatus_to_exitcode(status),
                output=output.read().decode(),
            )


CURRENT = Version("now", _ROOT, "delta_operator.cli.entry")


def released() -> Version:
    """Unpacked from this clone's history into build/, on first use."""
    root = _ROOT / "build" / f"released-{RELEASE}"
    if not root.exists():
        archive = subprocess.run(["git", "archive", RELEASE], cwd=_ROOT, capture_output=True)
        if archive.returncode:
            sys.exit(f"this clone lacks the release, commit {RELEASE}: fetch its history with git fetch --unshallow")
        root.parent.mkdir(exist_ok=True)
        with TemporaryDirectory(dir=root.parent) as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(Path(folder, "tree"))
            Path(folder, "tree").rename(root)
    return Version("released", root, "delta_operator.cli.main")
