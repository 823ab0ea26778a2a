"""The commands that a shell script would run, found without running any."""

import posixpath
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from tree_sitter import Node

from delta_operator.api.quoting import quote
from delta_operator.files.documents import UnreadableFile
from delta_operator.importers.shell.builtins import Builtins, arguments_as_variables
from delta_operator.importers.shell.conditions import Doubt, Outcome
from delta_operator.importers.shell.flow import WRITTEN
from delta_operator.importers.shell.parsing import check_text, parse, sbatch_words
from delta_operator.importers.shell.scope import ARGUMENTS
from delta_operator.importers.shell.words import BREAK, UNKNOWN, causes, how_to_give, is_known, without_causes
from delta_operator.importers.source import Source, file_beside

_MAX_NESTED_FILES = 16
_SHELL = re.compile(r"(.*/)?(ba|da|z)?sh")
_SHELL_OPTION = re.compile(r"[-+][-a-zA-Z]*|pipefail|errexit|nounset|xtrace")
_PYTHON_SETUP = re.compile(r"(.*/)?(activate|conda\.sh)")
_TORCHRUN_SIZE = ("PET_NNODES", "PET_NPROC_PER_NODE")
_HANDLES_FILES = ("cat", "chmod", "cp", "ln", "ls", "mv", "rm", "rsync", "scp", "sed", "tee", "touch")


class Script(Builtins):
    """Follows a script into its functions, the strings that it runs, and the scripts under its folder."""

    def __init__(self, source: Source, is_wanted: Callable[[list[str]], bool], files: Mapping[str, str]) -> None:
        """`is_wanted` tells a command that is worth looking for in a string. `files` exist from the start."""
        self._source = source
        path = source.path.resolve() if source.path else None
        self._folder = str(path.parent) if path else "."
        own = {"0": str(path or UNKNOWN), "BASH_SOURCE": str(path or UNKNOWN), ARGUMENTS: ""}
        own |= dict.fromkeys(["PWD", "SLURM_SUBMIT_DIR"], self._folder)
        own |= arguments_as_variables(list(source.arguments)) if source.arguments else {}
        own |= {WRITTEN + name: text for name, text in files.items()}
        super().__init__(own | dict(source.environment))
        self._is_wanted = is_wanted
        self._launchers: list[str] = []
        self._open_files = [str(path)]

    def follow(self, program: str | Sequence[str]) -> None:
        """Go through a script's text, or the words of one command."""
        try:
            if isinstance(program, str):
                check_text(program)
                self.run(parse(program))
            else:
                self.command(list(program))
        except RecursionError:
            raise UnreadableFile("the script is nested too deeply, or a function calls itself") from None

    def written(self) -> dict[str, str]:
        """The files that it wrote, by the names that it gave them."""
        files = {name: text for name, text in self.variables.items() if name.startswith(WRITTEN)}
        return {name.removeprefix(WRITTEN): text for name, text in files.items()}

    def has_read_arguments(self) -> bool:
        """Whether the arguments that the user gave were looked at."""
        return (ARGUMENTS, BREAK.join(self._source.arguments)) in self.seen

    def has_file(self, name: str) -> bool:
        return self._find(name) is not None

    def command(self, words: list[str], given: str | None = None) -> Outcome:
        match words:
            case [name, *arguments] if name in self.functions:
                self._call(self.functions[name], arguments_as_variables(arguments))
            case ["eval", *text]:
                if list(map(without_causes, text)) == [UNKNOWN]:
                    self.note_unread("eval is given text that is not known")
                self.run(self._parsed(" ".join(text)))
            case ["source" | ".", name, *arguments]:
                self._include(name, arguments)
            case _:
                outcome = self.builtin(words, given)
                if outcome is not None:
                    return outcome
                if not (self._starts_shell(words, given) or self._starts_script(words) or self._quotes_command(words)):
                    self.commands.append(self._launchers + self._torchrun_settings(words) + words)
        return Doubt()

    def _torchrun_settings(self, words: list[str]) -> list[str]:
        """torchrun reads each option from a variable too. Those of its size become words, as `env` would take them."""
        names = [name for name in _TORCHRUN_SIZE if name in self.exported and not words[0].startswith("-")]
        return [f"{name}={self.variables[name]}" for name in names if name in self.variables]

    def _call(self, body: Node, own: Mapping[str, str]) -> None:
        """Follow a function. A file that it sources shares its locals."""
        outer = self.hidden_by_locals
        self.hidden_by_locals = {}
        self._run_with(body, own)
        self._restore(self.hidden_by_locals)
        self.hidden_by_locals = outer

    def _run_with(self, body: Node, own: Mapping[str, str]) -> None:
        """Follow a function or a file, which has these variables to itself."""
        hidden = {name: self.variables.get(name) for name in own}
        self.variables |= own
        with self.landing("return"):
            self.run(body)
        self._restore(hidden)

    def _restore(self, hidden: Mapping[str, str | None]) -> None:
        restored = {**self.variables, **hidden}
        self.variables = {name: value for name, value in restored.items() if value is not None}
        self.spend(len(restored))

    def _include(self, name: str, arguments: list[str]) -> None:
        found = self._find(name)
        if found:
            self._run_file(name, found, arguments_as_variables(arguments) if arguments else {})
        elif causes(name):
            self._cannot_read(name, f"its name needs {how_to_give(causes(name))}")
        elif not _PYTHON_SETUP.fullmatch(name):
            self._cannot_read(name, "it is no text file under the script's own folder")

    def _run_file(self, name: str, file: Source, own: Mapping[str, str]) -> None:
        path = str(file.path or name)
        if path in self._open_files:
            return
        if len(self._open_files) > _MAX_NESTED_FILES:
            raise UnreadableFile(f"scripts read each other more than {_MAX_NESTED_FILES} levels deep")
        self.spend(len(file.text))
        try:
            if file.path:
                check_text(file.text)
            body = parse(file.text)
        except UnreadableFile as error:
            self._cannot_read(name, f"line {error.line}: {error}" if error.line else str(error))
            return
        self._open_files.append(path)
        self._run_with(body, {"BASH_SOURCE": path, **own})
        self._open_files.pop()

    def _cannot_read(self, name: str, why: str) -> None:
        shown = without_causes(name).replace(UNKNOWN, "...").removeprefix(f"{self._folder}/")
        self.note_unread(f"{quote(shown)} was not read ({why})")

    def _find(self, name: str) -> Source | None:
        path = self.absolute(name)
        for spelling in (name, path, posixpath.normpath(name)):
            if (text := self.variables.get(WRITTEN + spelling)) is not None:
                return None if text.startswith(UNKNOWN) else Source(text)
        if not is_known(path):
            return None
        return file_beside(self._source.path, name if self.variables["PWD"] == self._folder else path)

    def _starts_shell(self, words: list[str], given: str | None) -> bool:
        """Follow `bash -c TEXT`, or a shell or sbatch that reads a here-document."""
        if words[0] == "sbatch" and given is not None:
            with self._started_by(["sbatch", *sbatch_words(given), *words[1:]]):
                self.run(self._parsed(given))
            return True
        for index, word in enumerate(words):
            if not _SHELL.fullmatch(word):
                continue
            end = index + 1
            while end < len(words) and _SHELL_OPTION.fullmatch(words[end]):
                end += 1
            has_text = any(re.fullmatch(r"-[a-z]*c[a-z]*", option) for option in words[index + 1 : end])
            text = words[end] if has_text and words[end:] else None if words[end:] else given
            if text is not None:
                with self._started_by(words[:index]):
                    self.variables |= arguments_as_variables(words[end + 2 :]) if words[end + 2 :] else {}
                    self.run(self._parsed(text))
                return True
        return False

    def _starts_script(self, words: list[str]) -> bool:
        """Follow `bash train.sh`, which sees exported variables alone."""
        index = next(
            (index for index, word in enumerate(words) if word.endswith((".sh", ".bash", ".sbatch", ".slurm"))), None
        )
        if index is None or words[0] in _HANDLES_FILES or self._is_wanted(words[:index]):
            return False
        found = self._find(words[index])
        if not found:
            return False
        before = len(self.commands)
        directives = ["sbatch", *sbatch_words(found.text)] if "sbatch" in words[:index] else []
        with self._started_by(directives + words[:index]):
            kept = self.exported | {"PWD"}
            self.variables = {name: text for name, text in self.variables.items() if name in kept or name[0] == WRITTEN}
            for setting in words[:index]:
                name, sign, value = setting.partition("=")
                if sign and name.isidentifier():
                    self.variables[name] = value
            own = {"0": str(found.path or words[index])} | arguments_as_variables(words[index + 1 :])
            self._run_file(words[index], found, own)
        return any(map(self._is_wanted, self.commands[before:]))

    def _quotes_command(self, words: list[str]) -> bool:
        """Follow a string that some other launcher would hand to a shell."""
        if self._is_wanted(words):
            return False
        for index, word in enumerate(words[1:], 1):
            text = re.sub(r"^--[-\w]+=", "", word)
            inner = text.split()
            if len(inner) > 1 and (self._is_wanted(inner) or any(each.endswith(".sh") for each in inner)):
                try:
                    body = self._parsed(text)
                except UnreadableFile:
                    if self._is_wanted(inner):
                        raise
                    continue
                with self._started_by(words[:index]):
                    self.run(body)
                return True
        return False

    @contextmanager
    def _started_by(self, launcher: list[str]) -> Iterator[None]:
        """Commands in the block keep the words of what started them, such as srun's count of nodes."""
        outer = self._launchers
        self._launchers = outer + launcher
        self.spend(len(self._launchers))
        hidden = self.hidden_by_locals
        self.hidden_by_locals = None
        with self.subshell():
            yield
        self.hidden_by_locals = hidden
        self._launchers = outer

    def _parsed(self, text: str) -> Node:
        self.spend(len(text))
        try:
            return parse(text.replace(BREAK, " "))
        except UnreadableFile as error:
            raise UnreadableFile(f"in the text given to eval, sh -c or a launcher: {error}") from None
