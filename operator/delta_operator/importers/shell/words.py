"""The words of a command: marks for what the script does not settle, and the options among them."""

import re
from collections.abc import Iterable, Sequence

# Marks within a value. A script that holds one is refused, so these are never its own.
UNKNOWN = "\ue000"
"""Text that comes from a command or the environment, or that differs between branches."""
UNDECIDED = "\ue001"
"""Follows an option that branches disagree on."""
BREAK = "\ue002"
"""Separates an array's elements, or the words that an expansion was split into."""
_CAUSE = "\ue003"
"""Encloses the name of a variable, or the number of an argument, that would settle the mark before it."""

_CAUSES = re.compile(f"{_CAUSE}(\\w+){_CAUSE}")
_MOST_CAUSES = 4


def blamed(mark: str, names: Iterable[str]) -> str:
    """A mark that remembers what the user could give to settle it."""
    first_few = list(dict.fromkeys(names))[:_MOST_CAUSES]
    return mark + "".join(f"{_CAUSE}{name}{_CAUSE}" for name in first_few)


def missing(name: str) -> str:
    """The value of a variable or an argument that nothing sets."""
    return blamed(UNKNOWN, [name])


def unknown_from(*texts: str) -> str:
    """The result of a calculation that cannot be done on these."""
    return blamed(UNKNOWN, causes(*texts))


def causes(*texts: str) -> list[str]:
    """The variables and arguments that these wait for."""
    return list(dict.fromkeys(_CAUSES.findall(" ".join(texts))))


def without_causes(text: str) -> str:
    """With bare marks, to compare."""
    return _CAUSES.sub("", text)


def how_to_give(names: Iterable[str]) -> str:
    """The flags that supply variables and arguments, as advice."""
    ways = [f"argument ${name} after --" if name.isdigit() else f"--env {name}=VALUE" for name in names]
    return " and ".join(ways)


def is_known(text: str) -> bool:
    """Whether the script's own text settles all of a value."""
    return UNKNOWN not in text and UNDECIDED not in text


def options_of(words: Iterable[str]) -> dict[str, list[str]]:
    """The words after each option, at its last mention. Those before the first option are under the empty name."""
    options: dict[str, list[str]] = {"": []}
    values = options[""]
    for word in filter(None, words):
        if word.startswith("--"):
            name, _, value = word.partition("=")
            values = options[name.replace("_", "-")] = [value] if value else []
        else:
            values.append(word)
    return options


def agreed(alternatives: Sequence[Iterable[str]], doubts: Sequence[str] = ()) -> list[str]:
    """One list of arguments that stands for several: an option keeps its value only if all give it the same.

    `doubts` are the variables that would choose among them.
    """
    each = [options_of(words) for words in alternatives]
    words = []
    for name in dict.fromkeys(name for options in each for name in options):
        first, *others = (options.get(name) for options in each)
        if first is not None and all(other == first for other in others):
            words += [name, *first]
        elif name and first and all(other and other[0] == first[0] for other in others):
            words += [name, first[0]]
        else:
            values = [value[0] for value in (first, *others) if value]
            names = [*doubts, *causes(*values)]
            words += [name, blamed(UNDECIDED, names)] if name else [blamed(UNKNOWN, names)]
    return list(filter(None, words))
