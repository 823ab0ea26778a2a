"""Megatron's options written as a YAML mapping, as its functional tests and its model zoo keep them."""

import re
from collections.abc import Mapping
from typing import Any

from delta_operator.api.quoting import quote, shorten
from delta_operator.files.documents import UnreadableFile, parse
from delta_operator.importers.draft import Draft, Unknown
from delta_operator.importers.megatron.arguments import read_launch
from delta_operator.importers.megatron.catalogue import is_catalogued
from delta_operator.importers.megatron.launch import Launch
from delta_operator.importers.shell.words import UNDECIDED, options_of
from delta_operator.importers.source import Source

_SECTION = "MODEL_ARGS"
_MAX_VALUE = 2**16
_VARIABLE = re.compile(r"\$(?:(\w+)|\{(\w+)(?::?[-=]([^${}]*))?\})")
_ONLY_MEGATRONS = {"--tensor-model-parallel-size", "--pipeline-model-parallel-size", "--micro-batch-size"}
_LISTS_IN_ONE_WORD = ("--moe-layer-freq", "--pipeline-model-parallel-layout")


def is_options(document: Mapping[str, Any]) -> bool:
    """Whether a document has MODEL_ARGS, or is itself a mapping of options, with or without their hyphens."""
    names = set(map(_option, document))
    return (
        _SECTION in document
        or "--num-layers" in document
        or ("--num-layers" in names and bool(names & _ONLY_MEGATRONS))
    )


def has_section(text: str) -> bool:
    """Whether a text has MODEL_ARGS. Such a file may repeat an option, which the parser of other files refuses."""
    return bool(re.search(rf"^{_SECTION} *:", text, re.MULTILINE))


def read(source: Source, draft: Draft) -> None:
    """Fill in a draft from the file's text. The script's arguments are further options."""
    documents = parse(_without_repeats(source.text, draft).encode())
    if len(documents) != 1 or not isinstance(documents[0], dict):
        raise UnreadableFile(f"expected one YAML document, with {_SECTION}")
    document = documents[0]
    variables = {name: str(value) for name, value in _section(document, "ENV_VARS").items()} | dict(source.environment)
    options: dict[str, list[str]] = {}
    lacking: dict[str, str] = {}
    for key, value in (_section(document, _SECTION) if _SECTION in document else document).items():
        option = _option(key)
        text = _text(key, value)
        text = _VARIABLE.sub(lambda match: _expanded(match, variables), text)
        if unset := _VARIABLE.search(text):
            lacking[option] = shorten(unset[1] or unset[2])
            options[option] = [UNDECIDED]
        elif text.lower() not in ("false", "null", "none", ""):
            options[option] = _words(option, text)
        elif value is False and not key.startswith("-") and not is_catalogued(option):
            options[option] = []  # It may turn off what is on by default, so it is listed as unknown.
    if _SECTION in document:
        _warn_of_strays(document, draft)
    options |= options_of(source.arguments)
    read_launch(Launch(options=options, path=source.path), draft)
    _name_the_variables(lacking, draft)


def _without_repeats(text: str, draft: Draft) -> str:
    """As on a command line, the last of an option's values counts. Lines are blanked, so they keep their numbers."""
    lines = text.split("\n")
    seen: dict[str, tuple[int, list[str]]] = {}
    for number, line in enumerate(lines):
        if re.match(r"\w", line):
            seen = {}
        elif match := re.match(r" *(--[-\w]+): +([^#]+)", line):
            option = match[1]
            value = match[2].split()
            if option in seen:
                earlier, earlier_value = seen[option]
                lines[earlier] = ""
                if earlier_value != value:
                    draft.warn(f"{shorten(option)} is on lines {earlier + 1} and {number + 1}. The last one counts.")
            seen[option] = (number, value)
    return "\n".join(lines)


def _section(document: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    section = document.get(name, {})
    if not isinstance(section, dict):
        raise UnreadableFile(f"{name} must be a mapping of names to values (got {quote(section)})")
    return section


def _option(key: str) -> str:
    return "--" + key.strip().lstrip("-").replace("_", "-")


def _text(key: str, value: object) -> str:
    if not re.fullmatch(r"[-\w. ]+", key, re.ASCII):
        raise UnreadableFile(f"{shorten(key)!a} is not the name of an option; type it again in plain text")
    if isinstance(value, dict):
        raise UnreadableFile(
            f"{shorten(key)} must have a plain value, and has fields of its own; check the indentation"
        )
    text = f"[{','.join(map(str, value))}]" if isinstance(value, list) else str(value)
    if len(text) > _MAX_VALUE:
        raise UnreadableFile(f"the value of {shorten(key)} is longer than the limit of {_MAX_VALUE} characters")
    return text.strip()


def _expanded(match: re.Match[str], variables: Mapping[str, str]) -> str:
    """A variable that has neither a value nor a default stays as it is written."""
    value = variables.get(match[1] or match[2])
    if match[3] is not None:
        value = value or match[3]
    return match[0] if value is None or len(value) > _MAX_VALUE // 64 else value


def _words(option: str, text: str) -> list[str]:
    if text.lower() == "true":
        return []
    if text.startswith("[") and option not in _LISTS_IN_ONE_WORD:
        return re.findall(r"[^\s,\[\]]+", text)
    return [text]


def _warn_of_strays(document: Mapping[str, Any], draft: Draft) -> None:
    """The sections of a test's own harness do not bear on the job, but these may."""
    strays = [key for key in document if key.startswith(("--", f"{_SECTION}_"))]
    if strays:
        draft.warn(f"Left out, since only {_SECTION} is read: {shorten(', '.join(strays))}.")


def _name_the_variables(lacking: Mapping[str, str], draft: Draft) -> None:
    """Megatron's reader knows only that such an option is undecided."""
    for field, value in draft.values.items():
        option = value.why.split()[0] if isinstance(value, Unknown) else ""
        if name := lacking.get(option):
            draft.values[field] = Unknown(f"{option} needs the variable {name} (set it with --env {name}=VALUE)")
