"""A user's file, and what the command line says of its surroundings."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path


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
