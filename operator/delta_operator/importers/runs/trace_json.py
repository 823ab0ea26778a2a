"""A trace's JSON, one event at a time.

The standard decoder is given a window of the text. Unlike the streaming libraries, it finds the events and the other
members in one pass, and takes the raw control characters that the profiler leaves in names.
"""

import json
import re
from collections.abc import Iterator
from typing import Any, TextIO

from delta_operator.files.documents import UnreadableFile

EVENTS = "traceEvents"

_READ_CHARACTERS = 2**20
_MAX_VALUE_MIB = 16
_BLANKS = re.compile(r"\s*")
_LONGEST_TOKEN = 32
"""A fault this near the window's end may be only a number, a keyword or an escape that the window cuts in two."""
_CUT_SHORT = "the trace is cut short; copy it again once the profiler has written all of it"


def members(text: TextIO) -> Iterator[tuple[str, Any]]:
    """The top object's names and values. Each of its events comes by itself, under the name EVENTS."""
    window = _Window(text)
    if window.peek() != "{":
        raise UnreadableFile(f"is not a PyTorch profiler trace, which is a JSON object with {EVENTS}")
    for _ in window.items("{", "}"):
        name = window.value()
        window.take(":")
        if name != EVENTS:
            yield name, window.value()
            continue
        for _ in window.items("[", "]"):
            yield name, window.value()
    if window.peek():
        raise UnreadableFile(f"has more after the trace's end, at line {window.line}; give each trace as its own file")


class _Window:
    """The part of a text that is being decoded."""

    def __init__(self, text: TextIO) -> None:
        self._source = text
        self._text = ""
        self._at = 0
        self._lines_before = 0
        self._decoder = json.JSONDecoder(strict=False)

    @property
    def line(self) -> int:
        return 1 + self._lines_before + self._text.count("\n", 0, self._at)

    def peek(self) -> str:
        """The next character that is not blank, or none at the end."""
        while True:
            blanks = _BLANKS.match(self._text, self._at)
            assert blanks
            self._at = blanks.end()
            if self._at < len(self._text) or not self._extend():
                return self._text[self._at : self._at + 1]

    def take(self, expected: str) -> None:
        found = self.peek()
        if not found:
            raise UnreadableFile(_CUT_SHORT)
        if found != expected:
            raise UnreadableFile(f"is not valid JSON at line {self.line}: expected {expected!r}, and found {found!r}")
        self._at += 1

    def items(self, opening: str, closing: str) -> Iterator[None]:
        """Stops before each item of an object or a list, for the caller to read it."""
        self.take(opening)
        while self.peek() != closing:
            yield
            if self.peek() != closing:
                self.take(",")
        self.take(closing)

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = self._decoder.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                self._recover(error)
                continue
            except (RecursionError, ValueError):
                raise UnreadableFile(f"has a value too deep or too long to read at line {self.line}") from None
            if end + _LONGEST_TOKEN < len(self._text) or not self._extend():
                self._at = end
                return value

    def _recover(self, error: json.JSONDecodeError) -> None:
        """Reads on if the fault is only that the window ends."""
        ran_out = error.msg.startswith("Unterminated string") or error.pos + _LONGEST_TOKEN >= len(self._text)
        if not ran_out:
            self._at = error.pos
            raise UnreadableFile(f"is not valid JSON at line {self.line}: {error.msg}")
        if len(self._text) - self._at > _MAX_VALUE_MIB * 2**20:
            raise UnreadableFile(f"has a value of over {_MAX_VALUE_MIB} MiB at line {self.line}, which no trace has")
        if not self._extend():
            raise UnreadableFile(_CUT_SHORT)

    def _extend(self) -> bool:
        """Drops what has been decoded and adds more, unless the text has ended."""
        more = self._source.read(_READ_CHARACTERS)
        if more:
            self._lines_before = self.line - 1
            self._text = self._text[self._at :] + more
            self._at = 0
        return bool(more)
