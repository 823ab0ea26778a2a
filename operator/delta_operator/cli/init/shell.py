"""The commands that a shell script would run, found without running any."""

import operator
import re
from collections.abc import Callable, Mapping
from fnmatch import fnmatchcase
from functools import partial, reduce
from itertools import takewhile

from delta_operator.cli.documents import Unreadable
from delta_operator.cli.init.shell_syntax import Block, Chain, Choice, Command, Function, Group, Node, parse, words_of
from delta_operator.cli.init.shell_words import BREAK, UNKNOWN, Scope, agreed, is_known

_MAX_KIB = 256
_CHARACTERS_PER_STEP = 256
_ASSIGNMENT = re.compile(r"([A-Za-z_]\w*)(\[.*?\])?(\+?)=(.*)", re.DOTALL)
_CALCULATION = re.compile(r"\s*(\w+)\s*([-+*/]?)=(?!=)([^,]*)")
_CHANGED = re.compile(r"\b(\w+)\s*(?:[-+*/%]?=(?!=)|\+\+|--)|(?:\+\+|--)(\w+)")
_POSITIONS = "123456789"
_DECLARATIONS = ("export", "declare", "typeset", "readonly", "local")
_COMPARISONS = {f"-{name}": getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}

_Variables = dict[str, str]


def follow(text: str, environment: Mapping[str, str]) -> tuple[list[list[str]], _Variables]:
    """The words of every command that may run, and the variables at the end."""
    if len(text) > _MAX_KIB * 2**10:
        raise Unreadable(f"larger than the limit of {_MAX_KIB} KiB for a script")
    if control := re.search(r"[\x00-\x08\x1b]", text):
        line = text.count("\n", 0, control.start()) + 1
        raise Unreadable(f"not text: holds the control character U+{ord(control[0]):04X}", line)
    script = _Script({"@": "", **environment})
    try:
        # People leave spaces and comments after a line's backslash.
        script.block(parse(re.sub(r"\\[^\S\n]+(#.*)?\n", "\\\\\n", text)))
    except RecursionError:
        raise Unreadable("the script is nested too deeply, or a function calls itself") from None
    return script.commands, script.variables


class _Script(Scope):
    """Follows assignments. A command's result is whether it succeeds, or None if that cannot be known."""

    def __init__(self, variables: Mapping[str, str]) -> None:
        super().__init__(variables)
        self.commands: list[list[str]] = []
        self._functions: dict[str, Node] = {}
        self._hidden_by_locals: dict[str, str | None] = {}
        self._returns: list[_Variables] = []
        self._exited = False

    def block(self, nodes: Block) -> bool | None:
        results = [True, *map(self._node, nodes)]
        return results[-1]

    def _node(self, node: Node) -> bool | None:
        self.spend(_CHARACTERS_PER_STEP)
        match node:
            case Command(words):
                return self._command(words)
            case Chain(first, rest):
                return self._chain(first, rest)
            case Choice(branches):
                self._choose(branches)
            case Function(name, definition):
                self._functions[name] = definition
            case Group(body, repeats=True):
                # The second round sees what the first may have changed.
                for _ in range(2):
                    self._either(lambda: self.block(body), lambda: None)
            case Group(body, subshell=True):
                before = self._copy(), self._exited
                self.block(body)
                self.variables, self._exited = before
            case Group(body):
                return self.block(body)
        return None

    def _chain(self, first: Node, rest: list[tuple[str, Node]]) -> bool | None:
        result = self._node(first)
        for sign, node in rest:
            goes_on = sign == "&&"
            if result is None:
                last = self._either(partial(self._node, node), lambda: None)
                result = None if last is goes_on else last
            elif result is goes_on:
                result = self._node(node)
        return result

    def _choose(self, branches: list[tuple[Block, Block]]) -> None:
        for index, (condition, body) in enumerate(branches):
            holds = self.block(condition)
            if holds:
                self.block(body)
            elif holds is None:
                self._either(partial(self.block, body), partial(self._choose, branches[index + 1 :]))
            if holds is not False:
                return

    def _either(self, one: Callable[[], bool | None], other: Callable[[], object]) -> bool | None:
        """Follow both ways, and keep what they agree on. One that exits has no say. The result is the first's."""
        before, exited, self._exited = self._copy(), self._exited, False
        result = one()
        first, first_exited = self.variables, self._exited
        self.variables, self._exited = before, False
        other()
        if self._exited and not first_exited:
            self.variables = first
        elif self._exited == first_exited:
            self.variables = self._merged(first, self.variables)
        self._exited = exited or (self._exited and first_exited)
        return result

    def _copy(self) -> _Variables:
        self.spend(len(self.variables))
        return dict(self.variables)

    def _merged(self, one: _Variables, other: _Variables) -> _Variables:
        return {name: self._common(one.get(name), other.get(name)) for name in one | other}

    def _common(self, one: str | None, other: str | None) -> str:
        if one is not None and one == other:
            return one
        texts = (one or "", other or "")
        self.spend(sum(map(len, texts)))
        if not any("--" in text for text in texts):
            return UNKNOWN
        words = agreed([text.replace(BREAK, " ").split() for text in texts])
        return (BREAK if any(BREAK in text for text in texts) else " ").join(words)

    def _command(self, written: list[str]) -> bool | None:
        if written[0] in _DECLARATIONS:
            for assignment in filter(None, map(_ASSIGNMENT.fullmatch, written[1:])):
                if written[0] == "local":
                    self._hidden_by_locals.setdefault(assignment[1], self.variables.get(assignment[1]))
                self._assign(*assignment.groups())
            return True
        assignments = list(takewhile(bool, map(_ASSIGNMENT.fullmatch, written)))
        if len(assignments) == len(written):
            for assignment in filter(None, assignments):
                self._assign(*assignment.groups())
            return True if all(is_known(self.variables[each[1]]) for each in assignments if each) else None
        if written[0].startswith("(("):
            self._let(self.text(written[0][2:-2], quoted=True))
            return None
        if written[0] == "[[":
            return _test([self.text(word) for word in written[1:-1]], patterns=True)
        return self._run(self.words(written[len(assignments) :]))

    def _run(self, words: list[str]) -> bool | None:
        match words:
            case ["[", *operands, "]"] | ["test", *operands]:
                return _test(operands, patterns=False)
            case ["true" | "false" as word]:
                return word == "true"
            case ["exit" | "return" as verb, *_]:
                if verb == "return" and not self._exited:
                    self._returns.append(self._copy())
                self._exited = True
            case ["shift", *_] | ["set", "--", *_]:
                self.variables |= {name: UNKNOWN for name in _POSITIONS if name in self.variables or words[2:]}
            case ["unset" | "read" | "mapfile" | "readarray" as verb, *names] | ["printf" as verb, "-v", *names]:
                self.variables |= dict.fromkeys(names, "" if verb == "unset" else UNKNOWN)
            case ["let", *expressions]:
                for expression in expressions:
                    self._let(expression)
            case ["eval", *text]:
                self._inner(" ".join(text), subshell=False)
            case [name, *arguments] if name in self._functions:
                self._call(self._functions[name], arguments)
            case [name, *_] if name not in ("echo", "printf", ":"):
                shell = next(
                    (index for index, word in enumerate(words[:-2]) if re.fullmatch(r"(.*/)?(ba)?sh", word)), -1
                )
                if shell >= 0 and re.fullmatch(r"-[a-z]*c", words[shell + 1]):
                    self._inner(words[shell + 2], subshell=True)
                else:
                    self.commands.append(words)
        return None

    def _inner(self, text: str, *, subshell: bool) -> None:
        self.spend(len(text))
        try:
            body = parse(text.replace(BREAK, " "))
        except Unreadable as error:
            raise Unreadable(f"in the text given to eval or sh -c: {error}") from None
        self._node(Group(body, subshell=subshell))

    def _call(self, body: Node, arguments: list[str]) -> None:
        own = {"@": BREAK.join(arguments)} | dict(zip(_POSITIONS, arguments + [""] * 9))
        outer, self._hidden_by_locals = self._hidden_by_locals, {name: self.variables.get(name) for name in own}
        self.variables |= own
        outer_returns, self._returns = self._returns, []
        self._node(body)
        ends = self._returns + ([] if self._exited else [self.variables])
        self._returns, self._exited = outer_returns, not ends
        restored = reduce(self._merged, ends or [self.variables]) | self._hidden_by_locals
        self.variables = {name: value for name, value in restored.items() if value is not None}
        self._hidden_by_locals = outer
        self.spend(len(restored))

    def _assign(self, name: str, index: str | None, appends: str, written: str) -> None:
        old = self.variables.get(name, "") if appends else ""
        self.spend(len(old))
        if index:
            self.variables[name] = UNKNOWN
        elif written.startswith("("):
            self.variables[name] = BREAK.join(filter(None, [old, *self.words(words_of(written[1:-1]))]))
        else:
            self.variables[name] = old + self.text(written).replace(BREAK, " ")

    def _let(self, expression: str) -> None:
        if calculation := _CALCULATION.fullmatch(expression):
            name, sign, operand = calculation.groups()
            self.variables[name] = self.arithmetic(f"{name}{sign}({operand})" if sign else operand)
        else:
            self.variables |= {after or before: UNKNOWN for after, before in _CHANGED.findall(expression)}


def _test(operands: list[str], *, patterns: bool) -> bool | None:
    """A single comparison of known values. Anything else, such as a test of a file, may go either way."""
    if not all(map(is_known, operands)):
        return None
    match operands:
        case ["-z" | "-n" as sign, text]:
            return bool(text) == (sign == "-n")
        case [text, "=" | "==" | "!=" as sign, other]:
            return (fnmatchcase(text, other) if patterns else text == other) != (sign == "!=")
        case [a, sign, b] if sign in _COMPARISONS and re.fullmatch(r"[0-9]{1,18} [0-9]{1,18}", f"{a} {b}"):
            return bool(_COMPARISONS[sign](int(a), int(b)))
    return None
