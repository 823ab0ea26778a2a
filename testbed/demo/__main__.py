"""Usage: python -m testbed.demo [run | up | tutorial-up | down]"""

import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

from testbed.cluster.programs import SetupError
from testbed.demo import background, story
from testbed.demo.setting import CONTROL_PLANE, SCHEDULING, practice_cluster, provide


def _do(command: str) -> None:
    match command:
        case "" | "run":
            provide(CONTROL_PLANE)
            story.tell()
        case "up":
            provide(CONTROL_PLANE)
            background.up("serve")
        case "tutorial-up":
            provide(CONTROL_PLANE + SCHEDULING)
            background.up("serve-tutorial")
        case "serve":
            background.serve(story.first_part(), story.THINGS_TO_TRY)
        case "serve-tutorial":
            background.serve(practice_cluster(), ["kubectl get nodes                 # then follow docs/tutorial.md"])
        case "down":
            background.down()
        case _:
            sys.exit(__doc__)


def _main() -> None:
    os.chdir(Path(__file__).parents[2])
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    try:
        _do(" ".join(sys.argv[1:]))
    except SetupError as error:
        sys.exit(f"error: {error}")
    except subprocess.CalledProcessError as error:
        sys.exit(f"error: {Path(error.cmd[0]).name} {shlex.join(error.cmd[1:])}\n{error.stderr or ''}")


if __name__ == "__main__":
    _main()
