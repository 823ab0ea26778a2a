"""A script's state where its way divides, and where ways meet again."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce

from delta_operator.importers.shell.conditions import Doubt
from delta_operator.importers.shell.scope import Scope
from delta_operator.importers.shell.words import BREAK, UNKNOWN, agreed, blamed, causes, missing

WRITTEN = ">"
"""Before a file's name, makes the variable that holds what the script wrote to it. So files follow branches too."""

_Variables = dict[str, str]


class Flow(Scope):
    """Follows every way that may be taken, and keeps what they agree on."""

    def __init__(self, variables: Mapping[str, str]) -> None:
        super().__init__(variables)
        self.commands: list[list[str]] = []
        self.has_left = False
        """Whether this way has met exit, return, break or continue."""
        self._jumps: dict[str, list[_Variables]] = {}

    def either(self, doubt: Doubt, if_true: Callable[[], object], if_false: Callable[[], object]) -> None:
        """Follow both ways. One that leaves has no say, nor has one that only stands aside for a default."""
        before = self._copy()
        had_left = self.has_left
        start = len(self.commands)
        ends: dict[bool, _Variables] = {}
        left: dict[bool, bool] = {}
        commands: dict[bool, list[list[str]]] = {}
        for holds, way in ((True, if_true), (False, if_false)):
            self.variables = dict(before)
            self.has_left = False
            way()
            ends[holds] = self.variables
            left[holds] = self.has_left
            commands[holds] = self.commands[start:]
            del self.commands[start:]
        self.has_left = had_left or all(left.values())
        unset = doubt.if_unset
        if unset is not None and not any(left.values()):
            default = _default(doubt.names[0], ends[unset], ends[not unset])
            if default is not None:
                self.defaulted.setdefault(doubt.names[0], default)
                self.variables = ends[unset]
                self.commands += commands[unset]
                return
        self.commands += commands[True] + commands[False]
        if left[True] == left[False]:
            self.variables = self._merged(ends[True], ends[False], doubt.names)
        else:
            self.variables = ends[left[False]]

    def jump(self, verb: str) -> None:
        """Leave this way by exit, return, break or continue."""
        if verb in self._jumps and not self.has_left:
            self._jumps[verb].append(self._copy())
        self.has_left = True

    @contextmanager
    def landing(self, verb: str) -> Iterator[None]:
        """The ways that jump by this verb meet the others at the end of the block."""
        outer = self._jumps
        had_left = self.has_left
        self._jumps = outer | {verb: []}
        self.has_left = False
        yield
        ends = self._jumps[verb] + ([] if self.has_left else [self.variables])
        self._jumps = outer
        self.has_left = had_left or not ends
        self.variables = reduce(self._merged, ends or [self.variables])

    @contextmanager
    def subshell(self) -> Iterator[None]:
        """Nothing outlasts the block but the commands that it ran, and the files that it wrote."""
        variables = self._copy()
        had_left = self.has_left
        jumps = self._jumps
        self._jumps = {}
        yield
        files = {name: text for name, text in self.variables.items() if name.startswith(WRITTEN)}
        self.variables = variables | files
        self.has_left = had_left
        self._jumps = jumps

    def _copy(self) -> _Variables:
        self.spend(len(self.variables))
        return dict(self.variables)

    def _merged(self, one: _Variables, other: _Variables, doubts: Sequence[str] = ()) -> _Variables:
        merged = {}
        for name in one | other:
            if name.startswith(WRITTEN) and not (name in one and name in other):
                merged[name] = (one if name in one else other)[name]  # Written unless it exists, or on one node.
            else:
                merged[name] = self._common(one.get(name), other.get(name), doubts)
        return merged

    def _common(self, one: str | None, other: str | None, doubts: Sequence[str]) -> str:
        if one is not None and one == other:
            return one
        texts = (one or "", other or "")
        self.spend(sum(map(len, texts)))
        if not any("--" in text for text in texts):
            return blamed(UNKNOWN, [*doubts, *causes(*texts)])
        words = agreed([text.replace(BREAK, " ").split() for text in texts], doubts)
        return (BREAK if any(BREAK in text for text in texts) else " ").join(words)


def _default(name: str, if_unset: _Variables, if_set: _Variables) -> str | None:
    """What one way puts where the other has the variable's own value, as `[ -z "$TP" ] && TP=4` does."""
    if name in if_unset and name not in if_set:
        return if_unset[name]
    for holder, value in if_set.items():
        default = if_unset.get(holder)
        if default is not None and missing(name) in value and name not in causes(default):
            return default
    return None
