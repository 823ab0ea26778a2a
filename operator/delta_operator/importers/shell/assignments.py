"""What a statement stores: in a variable, or in a file that a later command may read."""

import re
from collections.abc import Iterable, Mapping

from tree_sitter import Node

from delta_operator.files.documents import UnreadableFile
from delta_operator.importers.shell.conditions import Doubt, Outcome, comparison, test
from delta_operator.importers.shell.flow import WRITTEN, Flow
from delta_operator.importers.shell.parsing import parse, parts_of, source
from delta_operator.importers.shell.words import BREAK, UNKNOWN, is_known

_CALCULATION = re.compile(r"\s*(\w+)\s*([-+*/]?)=(?!=)([^,]*)")
_CHANGED = re.compile(r"\b(\w+)\s*(?:[-+*/%]?=(?!=)|\+\+|--)|(?:\+\+|--)(\w+)")


class Assignments(Flow):
    """Keeps the variables and the written files up to date."""

    def __init__(self, variables: Mapping[str, str]) -> None:
        super().__init__(variables)
        self.hidden_by_locals: dict[str, str | None] | None = None
        """The values to put back when the function returns. None outside any function."""
        self.exported = set(variables)
        self.exports_all = False
        """Whether `set -a` is in force."""
        self.unread: dict[str, None] = {}
        """A sentence for each source of settings that could not be followed."""

    def note_unread(self, what: str) -> None:
        """Any variable may have been changed there, which the user must be told."""
        self.unread[f"The script takes settings from elsewhere: {what}."] = None

    def declare(self, node: Node) -> bool:
        """Follow export, local, declare, typeset or readonly."""
        verb = node.children[0].type
        letters = "".join(word for word in map(source, parts_of(node)) if word.startswith("-"))
        is_local = verb in ("local", "declare", "typeset") and not re.search(r"[gpfF]", letters)
        for part in parts_of(node):
            is_assignment = part.type == "variable_assignment"
            name, sign, value = (source(part) if is_assignment else self.text(part)).partition("=")
            name = name.removesuffix("+")
            if is_local and self.hidden_by_locals is not None and name not in self.hidden_by_locals:
                self.hidden_by_locals[name] = self.variables.get(name)
                if not sign:
                    self.variables[name] = ""
            if verb == "export" or "x" in letters:
                self.exported.add(name)
            if is_assignment:
                self.assign(part)
            elif sign:
                self.variables[name] = value
            elif not is_known(name):
                self.note_unread(f"{verb} is given a command's output")
        return True

    def assign(self, node: Node) -> bool:
        """Follow NAME=VALUE or NAME+=VALUE. Says whether the value is known."""
        target, sign, *values = node.children
        name = source(target).partition("[")[0]
        old = self.variables.get(name, "") if sign.type == "+=" else ""
        self.spend(len(old))
        if self.exports_all:
            self.exported.add(name)
        if target.type == "subscript":
            self.variables[name] = UNKNOWN
        elif values and values[0].type == "array":
            self.variables[name] = BREAK.join(filter(None, [old, *self.words(parts_of(values[0]))]))
        else:
            self.variables[name] = old + "".join(map(self.text, values)).replace(BREAK, " ")
        return is_known(self.variables[name])

    def let(self, expression: str) -> Outcome:
        """An assignment or a comparison in arithmetic."""
        if sides := comparison(expression):
            return test([self.arithmetic(sides[0]), sides[1], self.arithmetic(sides[2])], patterns=False)
        if calculation := _CALCULATION.fullmatch(expression):
            name, sign, operand = calculation.groups()
            self.variables[name] = self.arithmetic(f"{name}{sign}({operand})" if sign else operand)
        elif changed := _CHANGED.findall(expression):
            self.variables |= {after or before: UNKNOWN for after, before in changed}
        else:
            return test([self.arithmetic(expression), "-ne", "0"], patterns=False)
        return Doubt()

    def here_document(self, redirections: Iterable[Node]) -> str | None:
        """The text after <<, expanded unless the word that ends it is quoted."""
        for redirection in redirections:
            parts = {part.type: source(part) for part in redirection.children}
            if "heredoc_start" not in parts:
                continue
            body = parts.get("heredoc_body", "")
            if re.search(r"""['"\\]""", parts["heredoc_start"]):
                return body
            escaped = re.sub(r'\\[^"]|(\\?")', lambda found: re.sub(r"(.)", r"\\\1", found[1] or "") or found[0], body)
            try:
                return self.text(parse(f'text="{escaped}"').children[0].children[-1]).replace(BREAK, " ")
            except UnreadableFile:
                return UNKNOWN
        return None

    def write(self, files: list[Node], words: list[str], given: str | None) -> None:
        """A file that is written in a way that is not followed becomes unknown, so that no stale copy is read."""
        text = given if words == ["cat"] and given is not None else UNKNOWN
        if words[:1] == ["echo"] and not any(word.startswith("-") for word in words[1:2]):
            text = " ".join(words[1:]) + "\n"
        if len(words) == 2 and words[0] == "tee" and given is not None:
            self.variables[WRITTEN + words[1]] = given
        for name in _changed_files(words):
            self.variables[WRITTEN + name] = UNKNOWN
        for file in files:
            sign = file.children[0].type
            if sign in (">", ">>"):
                name = WRITTEN + "".join(self.words(file.children_by_field_name("destination")[:1]))
                self.variables[name] = (self.variables.get(name, UNKNOWN) if sign == ">>" else "") + text
                self.spend(len(self.variables[name]))


def _changed_files(words: list[str]) -> list[str]:
    """The file that `sed -i` edits, or that cp or mv replaces."""
    edits = words[:1] == ["sed"] and any(word.startswith(("-i", "--in-place")) for word in words)
    return words[-1:] if edits or words[:1] in (["cp"], ["mv"]) else []
