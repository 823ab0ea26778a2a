"""Following a page of the manual as its reader would: in a shell, one command after another."""

import re
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from testbed.cluster.programs import program
from testbed.cluster.waiting import until

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs/tutorial.md"
TASKS = ROOT / "docs/tasks.md"
TUTORIAL_FILES = ROOT / "examples/tutorial"
CLEAN_UP = "7. Clean up"

_COMMAND = re.compile(r"^\$ ((?:.*[\\|]\n(?:    .*\n)+)|.*\n)((?:(?!\$ ).*\n)*)", re.M)
_ONLY_LOOKS = re.compile(r"(kubectl (-n \S+ )?get|deltactl (status|routes))[^|>]*")
_BY_CHANCE = (
    (r"\b(gpt-\d)-\w{5}\b", r"\1"),  # the end of a pod's name
    (r"\b(b\d)-[ab]  ", r"\1  "),  # in a table, which of a block's nodes the scheduler chose
    (r"  (\d+[ms])+$", "  AGE"),
    (r" +", " "),
)


def sections(page):
    """By heading, each console block as a list of its commands and what they print."""
    found = {}
    for section in re.split(r"^## ", page.read_text(), flags=re.M)[1:]:
        blocks = re.findall(r"^```console\n(.*?)^```$", section, re.M | re.S)
        if blocks:
            found[section.splitlines()[0]] = [_COMMAND.findall(block) for block in blocks]
    return found


def is_shown(printed, shown):
    """On a page, a line of three dots stands for any lines."""
    return bool(re.fullmatch(".*".join(map(re.escape, shown.split("...\n"))), printed, re.S))


def _without_chance(text):
    for pattern, replacement in _BY_CHANCE:
        text = re.sub(pattern, replacement, text, flags=re.M)
    return text


class Reader:
    """Has a copy of the tutorial's files, and a shell that is pointed at a cluster."""

    def __init__(self, env, folder, deltactl_folder=Path(sys.executable).parent):
        self.folder = shutil.copytree(TUTORIAL_FILES, folder / "tutorial")
        programs = [deltactl_folder, program("kubectl").parent, program("helm").parent, env["PATH"]]
        self.env = {key: value for key, value in env.items() if not key.startswith(("PYTHONPATH", "HELM_"))}
        self.env["PATH"] = ":".join(map(str, programs))

    def run(self, command):
        """What it prints, on both streams."""
        argv = ["bash", "-e", "-o", "pipefail", "-c", command]
        done = subprocess.run(
            argv, cwd=self.folder, env=self.env, input="", stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        assert done.returncode == 0, f"$ {command}\n{done.stdout}"
        return done.stdout

    def follow(self, *blocks):
        for block in blocks:
            for command, shown in block:
                self._check(command, _without_chance(shown))

    def follow_tutorial(self, *, before=None):
        """All its steps, or those before a heading."""
        for heading, blocks in sections(TUTORIAL).items():
            if heading == before:
                return
            self.follow(*blocks)
        assert before is None

    def _check(self, command, shown):
        """A reader is slower than the operator, so a command that only looks is repeated until that has caught up."""
        printed = []

        def matches():
            printed.append(self.run(command))
            return is_shown(_without_chance(printed[-1]), shown)

        with suppress(TimeoutError):
            if until(matches, seconds=120 if _ONLY_LOOKS.fullmatch(command) else 0):
                return
        raise AssertionError(f"$ {command}{printed[-1]}\nThe page shows:\n{shown}")
