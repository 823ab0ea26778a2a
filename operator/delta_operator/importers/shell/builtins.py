"""The commands that only change or print the shell's own state, worked out from their words."""

import posixpath
import re

from tree_sitter import Node

from delta_operator.importers.shell.conditions import Doubt, Outcome
from delta_operator.importers.shell.parsing import parts_of, source
from delta_operator.importers.shell.scope import ARGUMENTS, COUNT, SHIFTED
from delta_operator.importers.shell.statements import Statements
from delta_operator.importers.shell.words import BREAK, UNKNOWN, is_known, unknown_from

_COUNTS_NODES = re.compile(r"scontrol show hostnames?\b[^|]*\|\s*wc -l\s*[)`]")


class Builtins(Statements):
    """Follows arguments, the working directory and the like."""

    def builtin(self, words: list[str], given: str | None) -> Outcome | None:
        """The result of a command that starts no program of the user's. None for any other."""
        match words:
            case ["[", *operands, "]"] | ["test", *operands]:
                return self.holds(operands, patterns=False)
            case ["true" | "false" | ":" as word, *_]:
                return word != "false"
            case ["exit" | "return" | "break" | "continue" as verb, *_]:
                self.jump(verb)
            case ["shift", *count]:
                self._shift("".join(count) or "1")
            case ["set", "--", *arguments]:
                self.variables |= arguments_as_variables(arguments)
                if not all(map(is_known, arguments)):
                    self.variables[COUNT] = UNKNOWN
            case ["set", option, *rest] if re.fullmatch(r"[-+][a-z]*a[a-z]*", option) or rest == ["allexport"]:
                self.exports_all = option.startswith("-")
            case ["getopts", letters, name]:
                return self._next_option(letters, name)
            case ["cd" | "pushd", *options, folder] if folder != "-" and all(each[:1] == "-" for each in options):
                self.variables["PWD"] = self.absolute(folder)
            case ["cd" | "popd", *_]:
                self.variables["PWD"] = UNKNOWN
            case ["read", *options, "-d", "", name] if given is not None and options in ([], ["-r"]):
                self.variables[name] = given.strip()
            case ["read" | "mapfile" | "readarray", *names] | ["printf", "-v", *names]:
                self.variables |= dict.fromkeys(filter(str.isidentifier, names), UNKNOWN)
            case ["let", *expressions]:
                for expression in expressions:
                    self.let(expression)
            case [] | ["echo" | "printf", *_]:
                pass
            case _:
                return None
        return Doubt()

    def absolute(self, path: str) -> str:
        """A path from the working directory."""
        joined = posixpath.join(self.variables.get("PWD", UNKNOWN), path)
        return posixpath.normpath(joined) if is_known(joined) else unknown_from(joined)

    def output(self, substitution: Node) -> str:
        if _COUNTS_NODES.search(source(substitution)):
            return self.value("SLURM_NNODES") or UNKNOWN
        with self.subshell():
            return "".join(map(self._printed_by, parts_of(substitution))).rstrip("\n")

    def _printed_by(self, statement: Node) -> str:
        parts = parts_of(statement)
        if statement.type == "list":
            if any(child.type == "||" for child in statement.children):
                return self._printed_by(parts[0])
            return "".join(map(self._printed_by, parts))
        if statement.type == "redirected_statement":
            given = self.here_document(parts[1:])
            if given is not None:
                return given if source(parts[0]) == "cat" and "|" not in source(parts[1]).split("\n")[0] else UNKNOWN
            return self._printed_by(parts[0])
        if statement.type != "command":
            return UNKNOWN
        return self._printed(self.words(part for part in parts if part.type != "variable_assignment"))

    def _printed(self, words: list[str]) -> str:
        """Paths are worked out as text: the disk is not asked."""
        match [word for word in words if word not in ("--", "-P", "-L", "-f", "-e", "-m", "-s")]:
            case ["cd", folder]:
                self.variables["PWD"] = self.absolute(folder)
                return ""
            case ["pwd"]:
                return self.absolute(".")
            case ["realpath" | "readlink", path]:
                return self.absolute(path)
            case ["dirname", path]:
                return posixpath.dirname(path.rstrip("/")) or "." if is_known(path) else unknown_from(path)
            case ["basename", path]:
                return posixpath.basename(path.rstrip("/")) if is_known(path) else unknown_from(path)
            case ["expr", *terms]:
                return self.arithmetic(" ".join(terms))
            case ["echo", *_] if not any(re.fullmatch(r"-[neE]+", word) for word in words[1:2]):
                return " ".join(words[1:]) + "\n"
        return UNKNOWN

    def _shift(self, count: str) -> None:
        arguments = self.arguments()
        if arguments is None or not re.fullmatch(r"[0-9]{1,6}", count):
            self.variables |= {ARGUMENTS: UNKNOWN if arguments != [] else "", COUNT: UNKNOWN}
            return
        shifted = self.arithmetic(f"{self.variables.get(SHIFTED, 0)} + {int(count)}")
        if COUNT in self.variables:
            self.variables |= arguments_as_variables(arguments[int(count) :])
        self.variables[SHIFTED] = shifted

    def _next_option(self, letters: str, name: str) -> Outcome:
        """One round of getopts. Options that share a word, as in -xv, are not followed."""
        arguments = self.arguments()
        position = self.variables.setdefault("OPTIND", "1")
        if arguments is not None and re.fullmatch(r"[1-9][0-9]{0,5}", position):
            word, value, *_ = [*arguments[int(position) - 1 :], "", ""]
            if is_known(word) and not re.match(r"-[^-]", word):
                self.value(COUNT)
                return False
            takes_value = f"{word[1:2]}:" in letters
            if is_known(word) and (takes_value or len(word) == 2):
                self.variables[name] = word[1] if word[1] in letters else "?"
                self.variables["OPTARG"] = word[2:] or value
                self.variables["OPTIND"] = str(int(position) + 1 + (takes_value and len(word) == 2))
                return True
        self.variables |= dict.fromkeys([name, "OPTARG", "OPTIND"], UNKNOWN)
        return Doubt()


def arguments_as_variables(arguments: list[str]) -> dict[str, str]:
    """What makes these $1, $2 and so on."""
    return {ARGUMENTS: BREAK.join(arguments), COUNT: str(len(arguments)), SHIFTED: "0"}
