"""A recipe's settings by their dotted names, with an account of which have been read."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from delta_operator.api.quoting import quote
from delta_operator.files.documents import UnreadableFile, parse
from delta_operator.importers.draft import Draft, Unknown

_MAX_LISTED = 20
_T = TypeVar("_T")


def flattened(document: Mapping[str, Any], parent: str = "") -> Iterator[tuple[str, Any]]:
    """Each value that is no mapping, with its dotted name."""
    for key, value in document.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{parent}{key}.")
        else:
            yield parent + key, value


def value_of(word: str) -> Any:
    """What a word on a command line stands for: a number, a truth value, a list or itself."""
    documents = parse(word.encode(errors="replace"))
    return documents[0] if documents else None


class Recipe:
    """Whatever an importer does not read is left over, and is reported rather than dropped."""

    def __init__(self, settings: Mapping[str, Any], resolve: Callable[[str], Any] | None = None) -> None:
        """`resolve` gives a setting's value by its name, in a format whose values can refer to each other."""
        self._settings = {name: value for name, value in settings.items() if value is not None}
        self._resolve = resolve or self._settings.get
        self._read: set[str] = set()

    def get(self, name: str) -> Any:
        """A setting's value, None if it is left out, or an Unknown."""
        self._read.add(name)
        return self._resolve(name) if name in self._settings else None

    def number(self, name: str, least: int = 1) -> int | Unknown | None:
        """A whole number. One that is not can still be overridden by a flag."""
        value = self.get(name)
        if isinstance(value, str) and re.fullmatch(r"-?[0-9]{1,12}", value):
            value = int(value)
        if value is None or isinstance(value, Unknown) or (type(value) is int and value >= least):
            return value
        return Unknown(f"{name} must be a whole number of {least} or more (got {quote(str(value))})")

    def count(self, name: str, default: int, least: int = 1) -> int:
        """A whole number that other settings are worked out from, and which no flag replaces."""
        value = self.number(name, least)
        if isinstance(value, Unknown):
            raise UnreadableFile(value.why)
        return default if value is None else value

    def switch(self, name: str, default: bool = False) -> bool:
        """A setting that is true or false."""
        value = self._known(name, default)
        if value not in (True, False):
            raise UnreadableFile(f"{name} must be true or false (got {quote(str(value))})")
        return bool(value)

    def text(self, name: str, default: str = "") -> str:
        """A setting as text."""
        return str(self._known(name, default))

    def choice(self, name: str, meanings: Mapping[str, _T], default: str) -> _T:
        """What a setting means, in any case of letters. A value that is not listed is refused."""
        value = self.text(name, default)
        for spelling, meaning in meanings.items():
            if spelling.lower() == value.lower():
                return meaning
        raise UnreadableFile(f"cannot count {name} {quote(value)}; the values that are read are {', '.join(meanings)}")

    def in_use(self, pattern: str) -> list[str]:
        """The settings with such names that are not switched off. They then count as read."""
        names = [name for name in self._settings if re.fullmatch(pattern, name)]
        return [name for name in names if self.get(name) not in (None, False, "", "none", [])]

    def refuse(self, reasons: Mapping[str, str]) -> None:
        """Refuse the first setting in use whose name has one of these patterns."""
        for pattern, what in reasons.items():
            for name in self.in_use(pattern):
                raise UnreadableFile(f"cannot count {what} ({name}); write the job with a measured profile instead")

    def warn_of(self, draft: Draft, effects: Mapping[str, str]) -> None:
        """Say what becomes of each setting in use whose name has one of these patterns."""
        for pattern, effect in effects.items():
            if names := self.in_use(pattern):
                draft.warn(f"{_listed(names)}: {effect}")

    def warn_of_the_rest(self, draft: Draft, harmless: str) -> None:
        """List the settings that were not read, but for those that are known not to bear on the job."""
        unknown = [name for name in self._settings if name not in self._read and not re.fullmatch(harmless, name)]
        if unknown:
            draft.warn(f"These settings are not known, and were left out: {_listed(unknown)}.")

    def _known(self, name: str, default: object) -> Any:
        value = self.get(name)
        if isinstance(value, Unknown):
            raise UnreadableFile(value.why)
        return default if value is None else value


def _listed(names: list[str]) -> str:
    rest = len(names) - _MAX_LISTED
    return ", ".join(name[:80] for name in names[:_MAX_LISTED]) + (f" and {rest} more" if rest > 0 else "")
