"""What a shell word stands for, as far as the script's own text says."""

import ast
import operator
import re
from collections.abc import Callable, Iterable, Mapping, Sequence

from delta_operator.cli.documents import Unreadable
from delta_operator.cli.init.shell_syntax import NESTING, end_of

# Marks within a value. A script that holds control characters is refused, so these are never its own.
UNKNOWN = "\x00"
"""Text that comes from a command or the environment, or that differs between branches."""
UNDECIDED = "\x01"
"""Follows an option that branches disagree on."""
BREAK = "\x02"
"""Separates an array's elements, or the words that an expansion was split into."""

_MAX_CHARACTERS = 2**24
_PIECE = re.compile(r"\$(?:[A-Za-z_]\w*|[0-9@*#?$!])|.[^$\\\"'`]*", re.DOTALL)
_PARAMETER = re.compile(r"(\w+|[@*])(?:\[([@*]|[0-9]{1,6})\])?(?:(:?)([-=+?])(.*))?", re.DOTALL)
_ARITHMETIC: dict[type, Callable[[int, int], int]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: lambda a, b: abs(a) // abs(b) * (1 if a * b > 0 else -1),
    ast.Mod: lambda a, b: abs(a) % abs(b) * (1 if a > 0 else -1),
    ast.Pow: lambda a, b: int(a ** min(b, 64)),
    ast.LShift: lambda a, b: a << min(b, 64),
}


class Scope:
    """A script's variables, and the expansion of words among them."""

    def __init__(self, variables: Mapping[str, str]) -> None:
        self.variables = dict(variables)
        self._characters = 0

    def spend(self, characters: int) -> None:
        """A few lines can double a value, or call each other, without end."""
        self._characters += characters + 1
        if self._characters > _MAX_CHARACTERS:
            raise Unreadable(f"the script expands to more than {_MAX_CHARACTERS // 2**20} MiB")

    def words(self, written: Iterable[str]) -> list[str]:
        return [
            word for each in written for word in self.text(each, split=True).split(BREAK) if word or each[-1] in "\"'"
        ]

    def text(self, written: str, *, split: bool = False, quoted: bool = False) -> str:
        parts, position = [], 0
        while piece := _PIECE.match(written, position):
            nested = written.startswith(NESTING, position) and not (quoted and written[position] == "'")
            end = end_of(written, position) if nested else piece.end()
            parts.append(self._piece(written[position:end], split=split, quoted=quoted))
            self.spend(len(parts[-1]) + end - position)
            position = end
        return "".join(parts)

    def arithmetic(self, expression: str) -> str:
        try:
            return str(self._calculate(ast.parse(" ".join(expression.split()), mode="eval").body))
        except (ArithmeticError, LookupError, MemoryError, SyntaxError, ValueError):
            return UNKNOWN

    def _piece(self, piece: str, *, split: bool, quoted: bool) -> str:
        if piece[0] == "\\":
            return "" if piece == "\\\n" else piece if quoted and piece[1:] not in '$`"\\' else piece[1:]
        if piece[0] == "'" and not quoted:
            return piece[1:-1]
        if piece[0] == '"':
            return self.text(piece[1:-1], quoted=True)
        if piece.startswith("$(("):
            return self.arithmetic(self.text(piece[3:-2], quoted=True))
        if piece.startswith(("`", "$(")):
            # A command that is only a comment is how people annotate continued lines.
            return "" if piece.startswith("`#") else UNKNOWN
        if piece[0] == "$" and len(piece) > 1:
            value = self._parameter(piece[2:-1] if piece[1] == "{" else piece[1:])
            return re.sub(r"\s+", BREAK, value) if split else value
        return piece

    def _parameter(self, written: str) -> str:
        if not (match := _PARAMETER.fullmatch(written)):
            return UNKNOWN
        name, index, colon, sign, other = match.groups()
        value = self.variables.get(name)
        self.spend(len(value or ""))
        if value and index not in ("@", "*") and name != "@":
            value = dict(enumerate(value.split(BREAK))).get(int(index or 0), "" if is_known(value) else UNKNOWN)
        absent = value is None or (colon and not value)
        if sign == "+":
            return "" if absent else self.text(other) if value != UNKNOWN else UNKNOWN
        if absent and sign in ("-", "="):
            value = self.text(other)
            if sign == "=":
                self.variables[name] = value
        return UNKNOWN if value is None else value

    def _calculate(self, node: ast.expr) -> int:
        match node:
            case ast.Constant(int(value)):
                result = value
            case ast.Name(name):
                self.spend(len(self.variables[name]))
                result = int(self.variables[name])
            case ast.UnaryOp(ast.USub(), operand):
                result = -self._calculate(operand)
            case ast.BinOp(left, sign, right):
                result = _ARITHMETIC[type(sign)](self._calculate(left), self._calculate(right))
            case _:
                raise SyntaxError
        if abs(result) >= 2**63:
            raise OverflowError
        return result


def is_known(text: str) -> bool:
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


def agreed(alternatives: Sequence[Iterable[str]]) -> list[str]:
    """One list of arguments that stands for several: an option keeps its value only if all give it the same."""
    each = [options_of(words) for words in alternatives]
    words = []
    for name in dict.fromkeys(name for options in each for name in options):
        first, *others = (options.get(name) for options in each)
        if first is not None and all(other == first for other in others):
            words += [name, *first]
        elif name and first and all(other and other[0] == first[0] for other in others):
            words += [name, first[0]]
        else:
            words += [name, UNDECIDED] if name else [UNKNOWN]
    return list(filter(None, words))
