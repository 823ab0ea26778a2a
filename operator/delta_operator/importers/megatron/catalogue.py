"""What becomes of the Megatron options that set no field: a refusal, a warning, or nothing.

options.yaml sorts the known ones. An option that it lacks may matter, so the user is told of it.
"""

import re
from dataclasses import dataclass
from difflib import get_close_matches
from fnmatch import fnmatchcase, translate
from functools import cache
from importlib.resources import files

import yaml

from delta_operator.api.quoting import quote, shorten
from delta_operator.files.documents import UnreadableFile
from delta_operator.importers.draft import Draft
from delta_operator.importers.megatron.launch import Launch
from delta_operator.importers.megatron.switches import is_switch
from delta_operator.importers.megatron.values import items
from delta_operator.importers.shell.words import is_known

_OTHER_PROGRAMS = re.compile(r".*pretrain_(t5|bert|mamba|hybrid|vlm|retro|ict|vision\w*)\.py")
_INSTEAD = "write the job with a measured profile instead"
_MAX_LISTED = 40
_ONE_HYPHEN = re.compile(r"-[A-Za-z][-\w]+(=.*)?")
_OFF = ("false", "0", "no", "off")
_NEEDS_ONE_OF = {
    "--num-query-groups": ("--group-query-attention", "--multi-latent-attention"),
    "--data-parallel-sharding-strategy": ("--use-megatron-fsdp", "--use-custom-fsdp", "--use-torch-fsdp2"),
    "--recompute-method": ("--recompute-granularity", "--recompute-activations", "--checkpoint-activations"),
}


@dataclass(frozen=True)
class _Group:
    """Options that are refused, or left out, for one reason."""

    why: str
    usual_values: dict[str, list[str]]
    """For each pattern of names, the values at which the option changes nothing."""
    beside: str | None
    """A field that must be above 1 for the options to matter."""


@dataclass(frozen=True)
class _Catalogue:
    refused: list[_Group]
    left_out: list[_Group]
    filled_in_logs: re.Pattern[str]
    used: list[str]
    known: re.Pattern[str]


def refuse_uncountable(launch: Launch) -> None:
    """Refuse a job that no `model` describes, naming the program or the option that makes it so."""
    for program in launch.programs:
        if _OTHER_PROGRAMS.fullmatch(program):
            raise UnreadableFile(f"cannot count an architecture with {quote(program)}; {_INSTEAD}")
    for group in _catalogue().refused:
        if found := _given_of(group, launch):
            raise UnreadableFile(f"cannot count a job with {_listed(found)}: {group.why}; {_INSTEAD}")


def warn_of_the_rest(launch: Launch, draft: Draft) -> None:
    """Name the options that bear on the job and set no field, and those that are unknown."""
    catalogue = _catalogue()
    for group in catalogue.left_out:
        if group.beside and draft.count(group.beside) <= 1:
            continue
        if found := _given_of(group, launch):
            draft.warn(f"Left out: {_listed(found)}. {group.why}")
    if launch.from_log:
        return  # A log lists hundreds of values that no option sets.
    _warn_of_no_effect(launch, draft)
    if unknown := _unknown(launch):
        hinted = [_with_hint(option) for option in unknown[:_MAX_LISTED]] + unknown[_MAX_LISTED:]
        draft.warn(f"Unknown, and left out: {_listed(hinted)}. Check that none changes the model or how it is split.")


def is_catalogued(option: str) -> bool:
    """Whether it is known what an option means for a job."""
    return bool(_catalogue().known.match(option))


def _unknown(launch: Launch) -> list[str]:
    """A word with one hyphen, such as -tp, has been filed among the values of the option before it."""
    unknown = []
    for option, values in launch.options.items():
        if not option.strip("-") or option in launch.launcher_options:
            continue
        if is_known(option) and not is_catalogued(option):
            unknown.append(option)
        unknown += filter(_ONE_HYPHEN.fullmatch, filter(is_known, values))
    return unknown


def _warn_of_no_effect(launch: Launch, draft: Draft) -> None:
    """Settings that are read as Megatron reads them, which is not how they look."""
    for option, needed in _NEEDS_ONE_OF.items():
        if option in launch.options and launch.options.keys().isdisjoint(needed):
            draft.warn(f"Left out: {option}. Megatron ignores it without {needed[0]}.")
    for option, values in launch.options.items():
        if option in _catalogue().used and is_switch(option) and values and values[0].lower() in _OFF:
            draft.warn(f"{option} takes no value, so it counts as on despite {quote(values[0])}. Leave it out for off.")


def _given_of(group: _Group, launch: Launch) -> list[str]:
    found = []
    for option in launch.options:
        if launch.from_log and _catalogue().filled_in_logs.match(option):
            continue
        for pattern, usual in group.usual_values.items():
            if not fnmatchcase(option, pattern):
                continue
            values = items(launch, option)
            if not usual:
                found.append(option)
            elif not values or not set(values) <= set(usual):
                found.append(" ".join([option, *filter(is_known, values[:1])]))
    return found


def _with_hint(option: str) -> str:
    """A misspelling of an option that sets a field is the likeliest to matter."""
    meant = get_close_matches(shorten(option), _catalogue().used, n=1, cutoff=0.9)
    return f"{option} (is it {meant[0]}?)" if meant else option


def _listed(options: list[str]) -> str:
    text = ", ".join(map(shorten, options[:_MAX_LISTED]))
    more = len(options) - _MAX_LISTED
    return f"{text} and {more} more" if more > 0 else text


@cache
def _catalogue() -> _Catalogue:
    sections = yaml.safe_load(files(__package__).joinpath("options.yaml").read_text(encoding="utf-8"))
    refused = [_group(entry) for entry in sections["refused"]]
    left_out = [_group(entry) for entry in sections["leftOut"]]
    used = _names(sections["used"])
    known = used + _names(sections["launchers"]) + _names(sections["harmless"])
    for group in refused + left_out:
        known += group.usual_values
    return _Catalogue(refused, left_out, _any_of(_names(sections["filledInLogs"])), used, _any_of(known))


def _group(entry: dict[str, str]) -> _Group:
    usual_values = {}
    for name in _names(entry["options"]):
        pattern, _, values = name.partition("=")
        usual_values[pattern] = values.split(",") if values else []
    return _Group(entry["why"], usual_values, entry.get("beside"))


def _names(text: str) -> list[str]:
    return [f"--{name}" for name in text.split()]


def _any_of(patterns: list[str]) -> re.Pattern[str]:
    return re.compile("|".join(map(translate, patterns)))
