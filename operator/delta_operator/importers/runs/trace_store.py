"""A trace's events in a temporary database, which sorts and joins them on disk however many there are."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from typing import NamedTuple

from delta_operator.files.documents import UnreadableFile
from delta_operator.importers.runs.trace_events import Event, Kind


class Launch(NamedTuple):
    """What the host was doing when it launched a kernel."""

    correlation: int | None
    step: int
    phase: str
    purpose: int | None


class Kernel(NamedTuple):
    """Its step and phase are those of its launch, and None if no step has that."""

    start: float
    end: float
    kind: int
    purpose: int | None
    step: int | None
    phase: str | None


class Store:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        database.execute("create table events (start, end, thread, kind, number, purpose, size_bytes)")
        database.execute("create table launches (correlation integer primary key, step, phase, purpose)")

    def add_events(self, events: Iterable[Event]) -> None:
        self._database.executemany("insert into events values (?, ?, ?, ?, ?, ?, ?)", events)

    def add_launches(self, launches: Iterable[Launch]) -> None:
        self._database.executemany("insert or ignore into launches values (?, ?, ?, ?)", launches)

    def has(self, kind: Kind) -> bool:
        return bool(self._database.execute("select 1 from events where kind = ? limit 1", [int(kind)]).fetchone())

    def events(self, *kinds: Kind) -> Iterator[Event]:
        """By their start, with each before those that lie inside it."""
        query = f"select * from events where kind in ({_listed(kinds)}) order by start, end desc, kind"
        return map(Event._make, self._database.execute(query))

    def kernels(self) -> Iterator[Kernel]:
        """By their start."""
        query = f"""
            select start, end, kind, coalesce(events.purpose, launches.purpose), step, phase
            from events left join launches on number = correlation
            where kind in ({_listed([Kind.KERNEL, Kind.NETWORK_KERNEL])}) order by start, end desc"""
        return map(Kernel._make, self._database.execute(query))


@contextmanager
def temporary_store() -> Iterator[Store]:
    """With no name, SQLite keeps a few megabytes in memory and the rest in a file that it has already deleted."""
    try:
        with closing(sqlite3.connect("")) as database:
            yield Store(database)
    except sqlite3.OperationalError as error:
        raise UnreadableFile(f"could not sort its events on disk: {error}; set TMPDIR to a folder with room") from None
    except OverflowError:
        raise UnreadableFile("has an event with a number too large to be the profiler's") from None


def _listed(kinds: Iterable[Kind]) -> str:
    return ", ".join(str(int(kind)) for kind in kinds)
