"""The shell's grammar: commands, branches and loops."""

import re
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial

from tree_sitter import Node

from delta_operator.importers.shell.assignments import Assignments
from delta_operator.importers.shell.conditions import Doubt, Outcome, joined, negated, test
from delta_operator.importers.shell.parsing import parts_of, source
from delta_operator.importers.shell.words import UNKNOWN, missing

_CHARACTERS_PER_STEP = 256
_MAX_ROUNDS = 64
_EMPTY_IF_UNSET = re.compile(r'"?\$\{(\w+)(?::?-|:?\+\w+)\}"?')

_Branch = tuple[Callable[[], Outcome], Callable[[], object]]
"""A condition, and what follows if it is the first to hold."""


class Statements(Assignments):
    """Follows statements, and leaves simple commands to `command`."""

    def __init__(self, variables: Mapping[str, str]) -> None:
        super().__init__(variables)
        self.functions: dict[str, Node] = {}

    @abstractmethod
    def command(self, words: list[str], given: str | None = None) -> Outcome:
        """Follow a simple command. `given` is its standard input, if that is a here-document."""

    @abstractmethod
    def has_file(self, name: str) -> bool:
        """Whether a file is known to exist. One that is not may still exist where the script runs."""

    def holds(self, operands: list[str], *, patterns: bool) -> Outcome:
        """The result of `test`, which is true for a file that is at hand."""
        match operands:
            case ["-f" | "-e" | "-r", name] if self.has_file(name):
                return True
            case ["!", "-f" | "-e" | "-r", name] if self.has_file(name):
                return False
        return test(operands, patterns=patterns)

    def run(self, node: Node, redirections: Sequence[Node] = ()) -> Outcome:
        """Follow one statement."""
        self.spend(_CHARACTERS_PER_STEP)
        parts = parts_of(node)
        match node.type:
            case "command":
                return self._simple(node, redirections)
            case "redirected_statement":
                return self.run(parts[0], [*parts[1:], *redirections])
            case "variable_assignment":
                return self.assign(node) or Doubt()
            case "declaration_command":
                return self.declare(node)
            case "unset_command":
                self.variables |= dict.fromkeys(self.words(parts), "")
            case "test_command" if not node.has_error:
                return self._test(node)
            case "negated_command":
                return negated(self.run(parts[0]))
            case "list":
                is_and = any(child.type == "&&" for child in node.children)
                return self._list(parts[0], partial(self.run, parts[1], redirections), is_and=is_and)
            case "if_statement":
                self._choose(self._if_branches(node))
            case "case_statement":
                self._case(self.text(parts[0]), parts[1:])
            case "function_definition":
                self.functions[source(parts[0])] = parts[1]
            case "for_statement" | "c_style_for_statement" | "while_statement":
                with self.landing("break"):
                    self._loop(node, parts)
            case "subshell":
                with self.subshell():
                    self._block(parts)
            case "compound_statement" if source(node).startswith("(("):
                return self.let(self.inside(node, 2, 2, quoted=True))
            case "pipeline":
                for part in parts[:-1]:
                    self._apart(part)
                return self._apart(parts[-1], redirections)
            case "program" | "compound_statement" | "do_group" | "variable_assignments":
                return self._block(parts)
        return Doubt()

    def _simple(self, node: Node, redirections: Sequence[Node]) -> Outcome:
        nested = [inner for each in redirections for inner in each.children_by_field_name("redirect")]
        files = [each for each in (*redirections, *nested) if each.type == "file_redirect"]
        after = [word for each in files for word in each.children_by_field_name("destination")[1:]]
        words = self.words([*node.children_by_field_name("name"), *node.children_by_field_name("argument"), *after])
        given = self.here_document(redirections)
        self.write(files, words, given)
        settings = [part for part in node.children if part.type == "variable_assignment"]
        names = {source(setting.children[0]) for setting in settings}
        before = {name: self.variables[name] for name in names if name in self.variables}
        only_here = names - self.exported
        for setting in settings:
            self.assign(setting)
        self.exported |= only_here
        result = self.command(words, given)
        self.exported -= only_here
        for name in names:
            self.variables.pop(name, None)
        self.variables |= before
        return result

    def _test(self, node: Node) -> Outcome:
        operands: list[str] = []
        has_patterns = source(node).startswith("[[")
        for operand in list(_operands(node))[1:-1]:
            is_pattern = has_patterns and operands[-1:] in (["="], ["=="], ["!="])
            text = self.pattern(operand) if is_pattern else self.text(operand)
            if operands[-1:] == ["-v"]:
                operands[-1] = "-n"
                text = missing(text) if self.value(text) is None else "set"
            elif (asked := _EMPTY_IF_UNSET.fullmatch(source(operand))) and self.value(asked[1]) is None:
                self.defaulted.setdefault(asked[1], "")
            operands.append(text)
        return self.holds(operands, patterns=has_patterns)

    def _block(self, nodes: Iterable[Node]) -> Outcome:
        result: Outcome = True
        for node in nodes:
            if node.is_named and node.type != "comment":
                in_background = node.next_sibling is not None and node.next_sibling.type == "&"
                result = self._apart(node) if in_background else self.run(node)
        return result

    def _apart(self, node: Node, redirections: Sequence[Node] = ()) -> Outcome:
        """Follow a statement that has a process of its own, and so sets no variable of the script's."""
        with self.subshell():
            return self.run(node, redirections)

    def _list(self, first: Node, second: Callable[[], Outcome], *, is_and: bool) -> Outcome:
        result = self.run(first)
        if isinstance(result, bool):
            return second() if result is is_and else result
        later: list[Outcome] = []
        self.either(result if is_and else result.opposite(), lambda: later.append(second()), lambda: None)
        return joined(result, later[0], is_and=is_and)

    def _if_branches(self, clause: Node) -> list[_Branch]:
        children = clause.children
        then = next((index for index, child in enumerate(children) if child.type == "then"), 0)
        later = [child for child in children if child.type in ("elif_clause", "else_clause")]
        body = [child for child in children[then:] if child not in later]
        branches: list[_Branch] = [(partial(self._block, children[:then]), partial(self._block, body))]
        for other in later:
            branches += self._if_branches(other)
        return branches

    def _case(self, subject: str, items: list[Node]) -> None:
        branches: list[_Branch] = []
        for index, item in enumerate(items):
            self.spend(1)
            branches.append((partial(self._matches, subject, item), partial(self._case_body, subject, items, index)))
        self._choose(branches)

    def _matches(self, subject: str, item: Node) -> Outcome:
        result: Outcome = False
        for pattern in map(self.pattern, item.children_by_field_name("value")):
            result = joined(result, pattern == "*" or test([subject, "==", pattern], patterns=True), is_and=False)
        return result

    def _case_body(self, subject: str, items: list[Node], index: int) -> None:
        """After `;&` the next body runs too, and after `;;&` the later patterns are still tried."""
        item = items[index]
        patterns = item.children_by_field_name("value")
        self.spend(_CHARACTERS_PER_STEP)
        self._block(child for child in item.children if child not in patterns)
        ending = item.children[-1].type
        if ending == ";&" and index + 1 < len(items):
            self._case_body(subject, items, index + 1)
        elif ending == ";;&":
            self._case(subject, items[index + 1 :])

    def _choose(self, branches: list[_Branch]) -> None:
        for index, (condition, body) in enumerate(branches):
            holds = condition()
            if isinstance(holds, Doubt):
                self.either(holds, body, partial(self._choose, branches[index + 1 :]))
            elif holds:
                body()
            if holds is not False:
                return

    def _loop(self, node: Node, parts: list[Node]) -> None:
        """Rounds are followed one by one while they are certain, as when a script goes through its arguments."""
        counters = [*node.children_by_field_name("variable"), *node.children_by_field_name("initializer")]
        names = [source(counter).partition("=")[0] for counter in counters]
        is_while = node.type == "while_statement"
        if is_while and self._certain_rounds(parts, until=node.children[0].type == "until"):
            return
        listed = "".join(map(source, node.children_by_field_name("value")))
        arguments = self.arguments() if listed.strip('"') in ("", "$@", "$*", "${@}") else None
        if node.type == "for_statement" and arguments is not None:
            for argument in arguments:
                self.variables[names[0]] = argument
                self._round(parts[-1:])
            return
        # The second round sees what the first may change.
        self.variables |= dict.fromkeys(names, UNKNOWN)
        for _ in range(2):
            self.either(Doubt(), partial(self._round, parts if is_while else parts[-1:]), lambda: None)

    def _certain_rounds(self, parts: list[Node], *, until: bool) -> bool:
        """Says whether the loop has ended."""
        for _ in range(_MAX_ROUNDS):
            before = dict(self.variables)
            holds = self._block(parts[:-1])
            if isinstance(holds, Doubt):
                return False
            if holds is until:
                return True
            self._round(parts[-1:])
            if self.has_left or self.variables == before:
                return True
        return False

    def _round(self, body: list[Node]) -> None:
        with self.landing("continue"):
            self._block(body)


def _operands(node: Node) -> Iterator[Node]:
    """The words and signs of a test, in order."""
    for child in node.children:
        if child.type.endswith("_expression"):
            yield from _operands(child)
        else:
            yield child
