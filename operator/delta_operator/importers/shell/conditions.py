"""Whether a test holds, or what it waits for."""

import operator
import re
from dataclasses import dataclass
from fnmatch import fnmatchcase

from delta_operator.importers.shell.words import causes, is_known, missing

_COMPARISONS = {f"-{name}": getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
_SIGNS = {"==": "-eq", "!=": "-ne", "<": "-lt", "<=": "-le", ">": "-gt", ">=": "-ge"}
_OR = ("||", "-o")
_AND = ("&&", "-a")


@dataclass(frozen=True)
class Doubt:
    """The result of a command that may succeed or fail."""

    names: tuple[str, ...] = ()
    """The variables and arguments that would settle it."""
    if_unset: bool | None = None
    """For a test of whether one variable is empty: its result if nobody sets that variable."""

    def opposite(self) -> "Doubt":
        """The doubt of whether the command fails."""
        return self if self.if_unset is None else Doubt(self.names, not self.if_unset)


Outcome = bool | Doubt


def negated(outcome: Outcome) -> Outcome:
    """The result of `! command`."""
    return not outcome if isinstance(outcome, bool) else outcome.opposite()


def joined(one: Outcome, other: Outcome, *, is_and: bool) -> Outcome:
    """The result of `one && other`, or of `one || other`."""
    if isinstance(one, bool):
        return other if one is is_and else one
    if isinstance(other, bool):
        return one if other is is_and else other
    return one if one == other else Doubt((*one.names, *other.names))


def test(operands: list[str], *, patterns: bool) -> Outcome:
    """Comparisons of known values are decided. Anything else, such as a test of a file, may go either way."""
    for signs in (_OR, _AND):
        for index in range(1, len(operands) - 1):
            if operands[index] in signs and "(" not in operands:
                one = test(operands[:index], patterns=patterns)
                other = test(operands[index + 1 :], patterns=patterns)
                return joined(one, other, is_and=signs is _AND)
    if operands[:1] == ["!"] and operands[1:]:
        return negated(test(operands[1:], patterns=patterns))
    if all(map(is_known, operands)):
        return _compared(operands, patterns=patterns)
    names = tuple(causes(*operands))
    if len(names) == 1 and _asks_if_empty(operands, missing(names[0])):
        emptied = [operand.replace(missing(names[0]), "") for operand in operands]
        return Doubt(names, _compared(emptied, patterns=False) is True)
    return Doubt(names)


def comparison(expression: str) -> tuple[str, str, str] | None:
    """The two sides of a comparison in ((...)), around the sign that `test` has for it."""
    match = re.fullmatch(r"([^<>=!&|]+)([<>]=?|[=!]=)([^<>=!&|]+)", expression)
    return (match[1], _SIGNS[match[2]], match[3]) if match else None


def _asks_if_empty(operands: list[str], value: str) -> bool:
    match operands:
        case [text] | ["-z" | "-n", text]:
            return text == value
        case [text, "=" | "==" | "!=", other]:
            return text.replace(value, "") == other.replace(value, "") and text != other
    return False


def _compared(operands: list[str], *, patterns: bool) -> Outcome:
    match operands:
        case [] | ["-z" | "-n"]:
            return bool(operands)  # An empty variable without quotes vanishes from `test`.
        case [text]:
            return bool(text)
        case ["-z" | "-n" as sign, text]:
            return bool(text) == (sign == "-n")
        case [text, "=" | "==" | "!=" as sign, other]:
            return (fnmatchcase(text, other) if patterns else text == other) != (sign == "!=")
        case [a, sign, b] if sign in _COMPARISONS and re.fullmatch(r"-?[0-9]{1,18} -?[0-9]{1,18}", f"{a} {b}"):
            return bool(_COMPARISONS[sign](int(a), int(b)))
    return Doubt()
