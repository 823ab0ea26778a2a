"""The arguments that a launch script or an argument list gives to Megatron."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from delta_operator.api.quoting import quote
from delta_operator.files.documents import UnreadableFile
from delta_operator.importers.draft import Unknown
from delta_operator.importers.shell.script import follow
from delta_operator.importers.shell.words import BREAK, UNDECIDED, UNKNOWN, agreed, is_known, options_of
from delta_operator.importers.source import Source, file_beside

_TELLTALES = {
    "--num-layers",
    "--hidden-size",
    "--seq-length",
    "--micro-batch-size",
    "--global-batch-size",
    "--tensor-model-parallel-size",
    "--pipeline-model-parallel-size",
}
_SLURM = {
    "SLURM_NNODES": r"--nodes[= ]+|-N *",
    "SLURM_JOB_NUM_NODES": r"--nodes[= ]+|-N *",
    "SLURM_GPUS_PER_NODE": r"--gpus-per-node[= ]+|--gres[= ]+gpu:(?:\w+:)?",
    "SLURM_GPUS_ON_NODE": r"--gpus-per-node[= ]+|--gres[= ]+gpu:(?:\w+:)?",
}
_TAKES_NO_VALUE = re.compile(r"[^-].*|--(use|no|disable|overlap|untie)-.*|--(bf16|fp16|swiglu|sequence-parallel)")
# What word processors and web pages put in place of quotes and hyphens. An option with one would go unnoticed.
_LOOKALIKE = re.compile(r"[\u2010-\u2015\u2212][-\u2010-\u2015]?[a-z]+-?|--\S*[\u200b-\u201f\u2060\u2212\ufeff]")


@dataclass(frozen=True)
class Launch:
    """Megatron's and its launcher's options. One that is absent is None."""

    options: dict[str, list[str]]
    slurm: dict[str, str] = field(default_factory=dict)
    programs: list[str] = field(default_factory=list)
    incomplete: bool = False
    """Whether the command has further arguments that the file does not spell out."""
    sources: bool = False
    """Whether the script reads another one."""
    gpu_type: str | None = None
    """As Slurm's options or a manifest's node selector spell it."""
    launcher_options: frozenset[str] = frozenset()
    """Those of `options` that came before the training program, and so are not Megatron's."""
    warnings: tuple[str, ...] = ()
    """What the user should know of how the file was read."""
    from_log: bool = False
    """Whether these are the values that a run printed, defaults included."""
    path: Path | None = None
    """The script, whose folder holds the files that may be read."""
    written: Mapping[str, str] = field(default_factory=dict)
    """The files that the script writes, by the name that it gives them."""

    def file(self, name: str) -> str | None:
        """The text of a file that the script writes, or that lies under its folder."""
        if name in self.written:
            return self.written[name]
        found = file_beside(self.path, name)
        return found.text if found else None

    def switch(self, option: str) -> bool | Unknown:
        """Whether an option is given."""
        if self.options.get(option, [])[:1] == [UNDECIDED]:
            return Unknown(f"{option} depends on a branch that cannot be decided")
        return option in self.options

    def text(self, option: str) -> str | Unknown | None:
        """An option's value."""
        if isinstance(given := self.switch(option), Unknown):
            return given
        if not given:
            return None
        if not self.options[option]:
            return Unknown(f"{option} has no value")
        if not is_known(value := self.options[option][0]):
            return Unknown(f"{option} is set by a command, the environment or a branch that cannot be decided")
        return value

    def number(self, option: str) -> int | Unknown | None:
        """An option's value, which must be a whole number above 0."""
        if not isinstance(value := self.text(option), str):
            return value
        if re.fullmatch(r"[0-9]{1,12}", value) and int(value):
            return int(value)
        return Unknown(f"{option} must be a whole number above 0 (got {quote(value)})")


def launch_in(source: Source) -> Launch:
    """Where a script has several launch commands, only what they agree on is known."""
    text = source.text
    slurm = {
        name: match[1]
        for name, option in _SLURM.items()
        for match in re.finditer(rf"^#SBATCH .*?(?<=\s)(?:{option})([0-9]{{1,9}})(?!\S)", text, re.MULTILINE)
    }
    commands, variables = _commands(text, slurm)
    launches = [words for words in commands if _is_launch(words)]
    # A file that another script sources may only fill variables.
    launches = launches or [" ".join(variables.values()).replace(BREAK, " ").split()]
    if not _is_launch(launches[0]):
        raise UnreadableFile("found no Megatron arguments, such as --num-layers")
    words = [word for launch in launches for word in launch]
    if odd := next(filter(_LOOKALIKE.match, words), None):
        raise UnreadableFile(f"{odd!a} has a typographic or invisible character; type it again in plain text")
    return Launch(
        options=options_of(agreed(launches)),
        slurm=slurm,
        programs=[word for word in words if word.endswith(".py")],
        incomplete=any(map(_has_unknown_arguments, launches)),
        sources=any(command[0] in ("source", ".") for command in commands),
        path=source.path,
    )


def _commands(text: str, environment: dict[str, str]) -> tuple[list[list[str]], dict[str, str]]:
    if re.match(r'\s*\[\s*"[^$]', text):
        try:
            return [list(map(str, json.loads(text)))], {}
        except (ValueError, RecursionError) as error:
            raise UnreadableFile(f"not a valid JSON list of arguments: {error}") from None
    lines, variables = follow(text, environment)
    # An argument list has no backslashes: a line goes on from the one above if it starts with an option or a value.
    commands: list[list[str]] = []
    for words in lines:
        listed = commands and commands[-1][0].startswith("-")
        if listed or (commands and (words[0].startswith("--") or _LOOKALIKE.match(words[0]))):
            commands[-1] += words[words[0] == "-" :]
        else:
            commands.append(words)
    return commands, variables


def _is_launch(words: list[str]) -> bool:
    return not _TELLTALES.isdisjoint(options_of(words))


def _has_unknown_arguments(words: list[str]) -> bool:
    start = next((index for index, word in enumerate(words) if word.endswith(".py")), 0)
    return any(
        word == UNKNOWN and _TAKES_NO_VALUE.fullmatch(before) for before, word in zip(words[start:], words[start + 1 :])
    )
