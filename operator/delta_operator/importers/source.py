"""A user's file, and what the command line says of its surroundings."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from delta_operator.files.documents import UnreadableFile, decode

_MAX_BYTES = 2**20


@dataclass(frozen=True)
class Source:
    """What every importer is given."""

    text: str
    """Decoded, with Unix line endings."""
    path: Path | None = None
    """None for standard input, which has no folder to read other files from."""
    environment: Mapping[str, str] = field(default_factory=dict)
    """The variables of --env."""
    arguments: tuple[str, ...] = ()
    """The script's own arguments, which follow -- on the command line."""


def file_beside(script: Path | None, name: str) -> Source | None:
    """A small regular file under a script's folder. Neither `..` nor a link leads out of it.

    A relative name starts at that folder or at one above it, since many scripts are run from their repository's root.
    """
    if script is None:
        return None
    try:
        folder = script.resolve().parent
        for start in (folder, *folder.parents):
            path = (start / name).resolve()
            if path.is_relative_to(folder) and path.is_file() and path.stat().st_size <= _MAX_BYTES:
                with path.open("rb") as file:
                    text = decode(file.read(_MAX_BYTES))
                return Source(text.replace("\r\n", "\n").replace("\r", "\n"), path)
    except (OSError, RuntimeError, ValueError, UnreadableFile):
        return None
    return None
