"""What a shell word stands for, as far as the script's own text says."""

import ast
import glob
import operator
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from fnmatch import fnmatchcase

from tree_sitter import Node

from delta_operator.files.documents import UnreadableFile
from delta_operator.importers.shell.parsing import EXPANDED, QUOTES, UNFOLLOWED, pieces_of, source
from delta_operator.importers.shell.words import (
    BREAK,
    UNDECIDED,
    UNKNOWN,
    is_known,
    missing,
    unknown_from,
    without_causes,
)

ARGUMENTS = "@"
COUNT = "#"
"""The variable that counts the arguments. It is absent if the user gave none, so that $1 is unknown and not empty."""
SHIFTED = "<"
"""The variable that counts the arguments that were shifted away."""

_MAX_CHARACTERS = 2**24
_MAX_TRIMMED = 1024
_RARE_PATTERN = re.compile(r"\[:\w+:\]|[@+!?*]\(")
"""A class such as [:digit:], or an extended pattern such as @(a|b)."""
_PROTECTED = re.compile(r"""\\\n|\\(.)|'([^']*)'|"([^"$`\\]*)"|(?P<unparsed>["$`])""")
"""The grammar leaves the quotations and expansions in some patterns unparsed."""
_PARAMETER = re.compile(
    r"\$\{?(?P<length>#(?=[\w@]))?(?P<name>\w+|[@*#])(?:\[(?P<index>[@*]|[0-9]{1,6})\])?"
    r"(?:\}?$|(?P<sign>:?[-=+?]|##?|%%?|(?:,,|\^\^|:[0-9]{1,6})(?=\}$)))"
)
_ARITHMETIC: dict[type, Callable[[int, int], int]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: lambda a, b: abs(a) // abs(b) * (1 if a * b > 0 else -1),
    ast.Mod: lambda a, b: abs(a) % abs(b) * (1 if a > 0 else -1),
    ast.Pow: lambda a, b: int(a ** min(b, 64)),
    ast.LShift: lambda a, b: a << min(b, 64),
}


class Scope(ABC):
    """A script's variables, and the expansion of words among them."""

    def __init__(self, variables: Mapping[str, str]) -> None:
        self.variables = dict(variables)
        self.defaulted: dict[str, str] = {}
        """The variables and arguments that were taken as unset, each with the default that it got."""
        self.seen: set[tuple[str, str]] = set()
        """Each variable that was read, with the value that it had then."""
        self._characters = 0

    @abstractmethod
    def output(self, substitution: Node) -> str:
        """What the commands in $(...) print."""

    def arguments(self) -> list[str] | None:
        """$1, $2 and so on, or None if branches disagree on them."""
        count = self.variables.get(COUNT, "0")
        listed = self.value(ARGUMENTS) or ""
        if count == "0":
            return []
        words = listed.split(BREAK)
        return words if str(len(words)) == count and UNDECIDED not in listed else None

    def value(self, name: str) -> str | None:
        """A variable or an argument, or None if nothing sets it."""
        if name == COUNT and name not in self.variables:
            self.defaulted.setdefault("1", "")
            return "0"
        if _is_position(name):
            arguments = self.arguments()
            if arguments is None:
                return UNKNOWN
            return arguments[int(name) - 1] if int(name) <= len(arguments) else None
        value = self.variables.get(name)
        if value is not None:
            self.spend(len(value))
            self.seen.add((name, value))
        return value

    def spend(self, characters: int) -> None:
        """A few lines can double a value, or call each other, without end."""
        self._characters += characters + 1
        if self._characters > _MAX_CHARACTERS:
            raise UnreadableFile(f"the script expands to more than {_MAX_CHARACTERS // 2**20} MiB")

    def words(self, nodes: Iterable[Node]) -> list[str]:
        """The arguments that these become. An expansion outside quotes is split, and vanishes if it is empty."""
        words = []
        for node in nodes:
            is_quoted = source(node).endswith(("'", '"'))
            words += [word for word in self.text(node, split=True).split(BREAK) if word or is_quoted]
        return words

    def text(self, node: Node, *, split: bool = False, quoted: bool = False) -> str:
        """One word's value. With `split`, the spaces that expansions bring become breaks."""
        if node.type in UNFOLLOWED or (node.type in EXPANDED and node.type != "string" and node.has_error):
            return UNKNOWN
        match node.type:
            case "raw_string":
                return source(node) if quoted else source(node)[1:-1]
            case "string":
                return self.inside(node, 1, 1, quoted=True)
            case "arithmetic_expansion":
                brackets = 2 if source(node).endswith("))") else 1
                return self.arithmetic(self.inside(node, 1 + brackets, brackets, quoted=True))
            case "simple_expansion" | "expansion" | "command_substitution":
                value = self.output(node) if node.type == "command_substitution" else self._parameter(node)
                return re.sub(r"\s+", BREAK, value) if split else value
        return self.inside(node, 0, 0, split=split, quoted=quoted)

    def inside(self, node: Node, skipped: int, dropped: int, *, split: bool = False, quoted: bool = False) -> str:
        """The value of a node's text without so many bytes at its start and at its end."""
        parts = []
        for piece in pieces_of(node, skipped, dropped):
            if isinstance(piece, str):
                parts.append(_unescaped(piece, quoted=quoted))
            else:
                parts.append(self.text(piece, split=split, quoted=quoted))
                self.spend(len(parts[-1]))
        self.spend(len(node.text or b""))
        return "".join(parts)

    def pattern(self, node: Node, skipped: int = 0, dropped: int = 0) -> str:
        """Likewise, as a pattern for fnmatch. What is quoted or escaped stands for itself."""
        parts = []
        for piece in [node] if node.type in EXPANDED and not skipped else pieces_of(node, skipped, dropped):
            if isinstance(piece, str):
                parts.append(_PROTECTED.sub(_as_literal, piece))
            else:
                parts.append(glob.escape(self.text(piece)) if piece.type in QUOTES else self.text(piece))
            self.spend(len(parts[-1]))
        pattern = "".join(parts)
        return unknown_from(pattern) if _RARE_PATTERN.search(pattern) else pattern.replace("[^", "[!")

    def arithmetic(self, expression: str) -> str:
        """The value of an expression in whole numbers and known variables."""
        try:
            return str(self._calculate(ast.parse(" ".join(expression.split()), mode="eval").body))
        except (ArithmeticError, LookupError, MemoryError, SyntaxError, ValueError):
            names = re.findall(r"\b[A-Za-z_]\w*", without_causes(expression))
            return unknown_from(expression, *(self.variables.get(name, missing(name)) for name in names))

    def _parameter(self, node: Node) -> str:
        match = _PARAMETER.match(source(node))
        if not match:
            return UNKNOWN
        name = ARGUMENTS if match["name"] == "*" else match["name"]
        sign = match["sign"] or ""
        value = self.value(name)
        is_list = name == ARGUMENTS or match["index"] in ("@", "*")
        if value and not is_list:
            absent = "" if is_known(value) else unknown_from(value)
            value = dict(enumerate(value.split(BREAK))).get(int(match["index"] or 0), absent)
        if sign.endswith(("-", "=", "+")):
            return self._alternative(name, value, sign, lambda: self.inside(node, match.end(), 1))
        if value is None:
            return "" if _is_position(name) and COUNT in self.variables else missing(self._given_as(name))
        if not match["length"] and sign in ("", "?", ":?"):
            return value
        if sign.startswith(":") and is_list:
            skipped = max(int(sign[1:]) - (name == ARGUMENTS), 0)
            return BREAK.join(value.split(BREAK)[skipped:]) if is_known(value) else unknown_from(value)
        if not is_known(value):
            return unknown_from(value)
        if match["length"]:
            return str(len(value.split(BREAK) if is_list and value else value))
        self.spend(min(len(value), _MAX_TRIMMED) ** 2 // 8)
        return _edited(value, sign, self.pattern(node, match.end(), 1))

    def _alternative(self, name: str, value: str | None, sign: str, other: Callable[[], str]) -> str:
        """${NAME:-other} and its kin."""
        is_absent = value is None or (sign.startswith(":") and not value)
        if value is not None and not is_absent:
            if not sign.endswith("+"):
                return value
            return value if sign == ":+" and without_causes(value) == UNKNOWN else other()
        result = "" if sign.endswith("+") else other()
        if value is None and (result or sign == ":+"):
            self.defaulted.setdefault(self._given_as(name), result)
        if sign.endswith("="):
            self.variables[name] = result
        return result

    def _given_as(self, name: str) -> str:
        """An argument's number on the command line, before any shift."""
        shifted = self.variables.get(SHIFTED, "0")
        return str(int(name) + int(shifted)) if _is_position(name) and shifted.isdecimal() else name

    def _calculate(self, node: ast.expr) -> int:
        match node:
            case ast.Constant(int(value)):
                result = value
            case ast.Name(name):
                result = int(self.value(name) or "")
            case ast.UnaryOp(ast.USub(), operand):
                result = -self._calculate(operand)
            case ast.BinOp(left, sign, right):
                result = _ARITHMETIC[type(sign)](self._calculate(left), self._calculate(right))
            case _:
                raise SyntaxError
        if abs(result) >= 2**63:
            raise OverflowError
        return result


def _is_position(name: str) -> bool:
    return re.fullmatch(r"[1-9][0-9]{0,5}", name) is not None


def _edited(value: str, sign: str, pattern: str) -> str:
    """${NAME#pattern}, ${NAME%pattern}, ${NAME:2} and the changes of case."""
    if sign in (",,", "^^"):
        return value.lower() if sign == ",," else value.upper()
    if sign.startswith(":"):
        return value[int(sign[1:]) :]
    if not is_known(pattern) or len(value) > _MAX_TRIMMED:
        return unknown_from(pattern)
    lengths = range(len(value) + 1)
    for length in reversed(lengths) if len(sign) == 2 else lengths:
        rest = len(value) - length
        if sign.startswith("#") and fnmatchcase(value[:length], pattern):
            return value[length:]
        if sign.startswith("%") and fnmatchcase(value[rest:], pattern):
            return value[:rest]
    return value


def _as_literal(found: re.Match[str]) -> str:
    return UNKNOWN if found["unparsed"] else glob.escape("".join(found.groups("")))


def _unescaped(text: str, *, quoted: bool) -> str:
    return re.sub(r'\\\n|\\([$`"\\])' if quoted else r"\\\n|\\(.)", r"\1", text)
