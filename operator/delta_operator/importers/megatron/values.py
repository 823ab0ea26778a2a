"""From an option to a field. Versions, forks and logs of Megatron have several names for one setting."""

import re

from delta_operator.importers.draft import Draft, Unknown
from delta_operator.importers.megatron.launch import Launch
from delta_operator.importers.shell.words import UNKNOWN

DEFAULT = "Megatron's default"


def name_given(launch: Launch, *names: str) -> str:
    """The first of a setting's names that the launch has, or else its usual name, which comes first."""
    return next((name for name in names if name in launch.options), names[0])


def put_number(launch: Launch, draft: Draft, field: str, *names: str) -> None:
    """Set a field to the number that follows one of these names."""
    option = name_given(launch, *names)
    draft.put(field, launch.number(option), option)


def put_if_given(launch: Launch, draft: Draft, field: str, value: object, *names: str) -> None:
    """Set a field to `value` if one of these switches is on."""
    option = name_given(launch, *names)
    if given := launch.switch(option):
        draft.put(field, given if isinstance(given, Unknown) else value, option)


def items(launch: Launch, option: str) -> list[str]:
    """All of an option's values, also where a log prints them as a Python list, or a whole number as 1.0."""
    words = re.findall(r"[^\s,\[\]'\"]+", " ".join(launch.options.get(option, [])))
    values = [word.removesuffix(".0") for word in words]
    # A variable of further arguments may follow any option.
    return values[:1] + [value for value in values[1:] if value != UNKNOWN]
