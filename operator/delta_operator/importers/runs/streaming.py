"""A run's file as a stream of text, since it may be larger than memory. `-` is standard input."""

import codecs
import gzip
import io
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from delta_operator.files.documents import UnreadableFile

Advance = Callable[[int], None]
"""Is told how many more bytes of a file, as stored, have been read."""

_HEAD_BYTES = 2**20
_GZIP = b"\x1f\x8b"
_OTHER_PACKING = {
    b"PK\x03\x04": "a zip archive",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xfd7zXZ\x00": "compressed with xz",
    b"BZh91AY": "compressed with bzip2",
    b"7z\xbc\xaf": "a 7-Zip archive",
}
_TAR_MARK_OFFSET = 257


class UnreadableRun(UnreadableFile):
    """A run cannot be used. As a run has several files, the error knows the one at fault, if any."""

    def __init__(self, message: str, file: str | None = None) -> None:
        super().__init__(message)
        self.file = file


def unwatched(_: int) -> None:
    """The Advance of a caller that shows no progress."""


@contextmanager
def open_stored(file: str, advance: Advance = unwatched) -> Iterator[io.BufferedReader]:
    """A file's bytes as they are. Standard input, or another pipe, starts at its beginning even after `head_of`."""
    with ExitStack() as stack:
        if file == "-" or Path(file).is_fifo():
            rest = sys.stdin.buffer if file == "-" else _opened_pipe(file, Path(file).stat().st_ino)
            start = _start_of(rest)
        else:
            rest = stack.enter_context(Path(file).open("rb"))
            start = rest.read(_HEAD_BYTES)
        yield io.BufferedReader(_Joined(start, rest, advance), _HEAD_BYTES)


@contextmanager
def open_run(file: str, advance: Advance = unwatched) -> Iterator[TextIO]:
    """A file's text with Unix line endings, whether it is plain or gzip, and UTF-8, UTF-16 or UTF-32.

    Bytes that are not text become U+FFFD. Faults in reading, and any UnreadableFile that the caller raises, come out
    as an UnreadableRun that names the file."""
    try:
        with open_stored(file, advance) as stored:
            yield _as_text(stored)
    except UnreadableFile as error:
        raise UnreadableRun(str(error), file) from None
    except EOFError:
        raise UnreadableRun("the gzip file is cut short; copy it again", file) from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise UnreadableRun(f"the gzip file is damaged: {error}", file) from None
    except OSError as error:
        raise UnreadableRun(error.strerror or str(error), file) from None
    except UnicodeError as error:
        raise UnreadableRun(f"not text: {error}", file) from None


def head_of(file: str) -> str:
    """The start of a file's text, from which to tell its format. The file can still be opened afterwards."""
    with open_run(file) as text:
        # Few enough characters that, in any encoding, they come from the bytes that are kept of standard input.
        return text.read(_HEAD_BYTES // 8)


@cache
def _opened_pipe(file: str, _inode: int) -> BinaryIO:
    """It stays open, since its writer ends when it is closed."""
    return Path(file).open("rb")


@cache
def _start_of(pipe: BinaryIO) -> bytes:
    """A pipe cannot be rewound, so its start is kept."""
    return pipe.read(_HEAD_BYTES)


def _as_text(stored: io.BufferedReader) -> TextIO:
    content: Any = stored
    if stored.peek().startswith(_GZIP):
        content = io.BufferedReader(gzip.GzipFile(fileobj=stored))
    start = content.peek()
    for mark, packing in _OTHER_PACKING.items():
        if start.startswith(mark):
            raise UnreadableFile(f"is {packing}; unpack it first, as only gzip is read")
    if start.startswith((b"ustar\0", b"ustar  \0"), _TAR_MARK_OFFSET):
        raise UnreadableFile("is a tar archive; unpack it first, and name its folder")
    return io.TextIOWrapper(content, encoding=_encoding_of(start), errors="replace")


def _encoding_of(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # An ASCII first character gives away UTF-16 that has no byte-order mark.
    if start[:2].count(0) == 1:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig"


class _Joined(io.RawIOBase):
    """What has been read of a stream already, and then the rest of it."""

    def __init__(self, start: bytes, rest: BinaryIO, advance: Advance) -> None:
        self._start = io.BytesIO(start)
        self._rest = rest
        self._advance = advance

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        piece = self._start.read(len(buffer)) or self._rest.read(len(buffer))
        buffer[: len(piece)] = piece
        self._advance(len(piece))
        return len(piece)
