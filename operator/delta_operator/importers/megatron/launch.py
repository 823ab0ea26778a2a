"""The arguments that a launch script or an argument list gives to Megatron."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

from delta_operator.api.quoting import quote
from delta_operator.files.documents import UnreadableFile
from delta_operator.importers.draft import Unknown
from delta_operator.importers.megatron.switches import is_switch
from delta_operator.importers.shell import launchers, slurm
from delta_operator.importers.shell.script import Script
from delta_operator.importers.shell.words import (
    BREAK,
    UNDECIDED,
    UNKNOWN,
    agreed,
    causes,
    how_to_give,
    is_known,
    options_of,
    without_causes,
)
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
_SELDOM_MATTERS = re.compile(r"ADDR|PORT|RANK$|DIR|PATH|^NCCL_|^WANDB_")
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
    waits_for: Mapping[str, list[str]] = field(default_factory=dict)
    """For an option that is not known: the variables and arguments that would settle it."""

    def file(self, name: str) -> str | None:
        """The text of a file that the script writes, or that lies under its folder."""
        if name in self.written:
            return None if self.written[name].startswith(UNKNOWN) else self.written[name]
        found = file_beside(self.path, name)
        return found.text if found else None

    def switch(self, option: str) -> bool | Unknown:
        """Whether an option is given."""
        if self.options.get(option, [])[:1] == [UNDECIDED]:
            advice = _advice(self.waits_for.get(option, []))
            return Unknown(f"{option} depends on a branch that cannot be decided{advice}")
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
            if names := self.waits_for.get(option):
                return Unknown(
                    f"{option} depends on ${' and $'.join(names)}, which the file does not set{_advice(names)}"
                )
            return Unknown(f"{option} is set by a command or a branch that cannot be decided")
        return value

    def number(self, option: str) -> int | Unknown | None:
        """An option's value, which must be a whole number above 0."""
        if not isinstance(value := self.text(option), str):
            return value
        if re.fullmatch(r"[0-9]{1,12}", value) and int(value):
            return int(value)
        return Unknown(f"{option} must be a whole number above 0 (got {quote(value)})")


class NoLaunch(UnreadableFile):
    """The script is readable, but does not start Megatron."""


def launch_in(source: Source, command: Sequence[str] | None = None, files: Mapping[str, str] | None = None) -> Launch:
    """Where a script has several launch commands, only what they agree on is known.

    A container has the words of a `command` in place of the text, and the `files` that are mounted in it.
    """
    requested = slurm.requested(source.text, source.environment)
    environment = slurm.variables(requested) | dict(source.environment)
    script = Script(replace(source, environment=environment), _is_launch, files or {})
    script.follow(command if command is not None else _json_list(source.text) or source.text)
    launches = _launches(script)
    words = [word for launch in launches for word in launch]
    if odd := next(filter(_LOOKALIKE.match, words), None):
        raise UnreadableFile(f"{odd!a} has a typographic or invisible character; type it again in plain text")
    sized = []
    launcher_options: set[str] = set()
    own_options: set[str] = set()
    for launch in launches:
        start = _program_index(launch)
        size = launchers.size_of(launch[:start], requested)
        sized.append([*launch, *(word for name, (value,) in size.items() for word in (name, value))])
        launcher_options |= options_of(launch[:start]).keys() | size.keys()
        own_options |= options_of(launch[start:]).keys()
    unknown_arguments = [word for launch in launches for word in _unknown_arguments(launch)]
    options = options_of(agreed(sized))
    per_node = slurm.variables(requested).get("SLURM_GPUS_PER_NODE", "")
    return Launch(
        options={without_causes(name): list(map(without_causes, values)) for name, values in options.items()},
        waits_for={name: causes(*values[:1]) for name, values in options.items()},
        slurm={"SLURM_GPUS_PER_NODE": per_node} if re.fullmatch(r"[0-9]{1,9}", per_node) else {},
        programs=[without_causes(word) for word in words if word.endswith(".py")],
        incomplete=bool(unknown_arguments),
        gpu_type=slurm.gpu_type(launchers.slurm_options(launches[0][: _program_index(launches[0])], requested)),
        launcher_options=frozenset(launcher_options - own_options),
        warnings=tuple(_warnings(script, source, unknown_arguments, has_text=command is None)),
        path=source.path,
        written={without_causes(name): without_causes(text) for name, text in script.written().items()},
    )


def _json_list(text: str) -> list[str] | None:
    if not re.match(r'\s*\[\s*"[^$]', text):
        return None
    try:
        return list(map(str, json.loads(text)))
    except (ValueError, RecursionError) as error:
        raise UnreadableFile(f"not a valid JSON list of arguments: {error}") from None


def _launches(script: Script) -> list[list[str]]:
    # An argument list has no backslashes: a line goes on from the one above if it starts with an option or a value.
    commands: list[list[str]] = []
    for words in script.commands:
        listed = commands and commands[-1][0].startswith("-")
        if listed or (commands and (words[0].startswith("--") or _LOOKALIKE.match(words[0]))):
            commands[-1] += words[words[0] == "-" :]
        else:
            commands.append(words)
    if launches := list(filter(_is_launch, commands)):
        return launches
    # A file that another script sources may only fill variables.
    values = [text for name, text in script.variables.items() if name.isidentifier()]
    words = " ".join(values).replace(BREAK, " ").split()
    if not _is_launch(words):
        raise NoLaunch(". ".join(["found no Megatron arguments, such as --num-layers", *list(script.unread)[:1]]))
    return [words]


def _is_launch(words: list[str]) -> bool:
    return not _TELLTALES.isdisjoint(options_of(words))


def _program_index(words: list[str]) -> int:
    """Where the launchers' words end: at the last program before Megatron's options, or else at those options."""
    first = next(index for index, word in enumerate(words) if _is_launch([word]))
    for index in reversed(range(first)):
        is_module = words[index - 1 : index] == ["-m"] and not words[index].startswith("torch.distributed")
        if words[index].endswith(".py") or is_module:
            return index
    sizes = [index for index, word in enumerate(words[:first]) if launchers.is_launcher_word(word)]
    return min(sizes[-1] + 2, first) if sizes else 0


def _unknown_arguments(words: list[str]) -> list[str]:
    """The words that stand for further options, and not for one option's value."""
    found = []
    for before, word in pairwise(words[_program_index(words) :]):
        awaits_value = before.startswith("-") and "=" not in before and not is_switch(before)
        if without_causes(word) == UNKNOWN and not awaits_value:
            found.append(word)
    return found


def _advice(names: list[str]) -> str:
    return f" ({how_to_give(names)} would settle it)" if names else ""


def _warnings(script: Script, source: Source, unknown_arguments: list[str], *, has_text: bool) -> list[str]:
    warnings = list(script.unread)
    if names := causes(*unknown_arguments):
        warnings.append(f"The command has further arguments in ${' and $'.join(names)}{_advice(names)}.")
    unset = [
        name for name, default in script.defaulted.items() if "/" not in default and not _SELDOM_MATTERS.search(name)
    ]
    if unset:
        warnings.append(
            f"Taken as unset, so that the script's defaults hold: ${', $'.join(unset)}. "
            "Give variables with --env NAME=VALUE, and arguments after --."
        )
    if has_text:
        for name, value in source.environment.items():
            if (name, value) not in script.seen and not name.startswith(("SLURM_", "PET_")):
                warnings.append(f"--env {name} has no effect: the script does not read it, or sets it first.")
        if source.arguments and not script.has_read_arguments():
            warnings.append("The arguments after -- have no effect: the script does not read them.")
    return warnings
