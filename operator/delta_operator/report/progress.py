"""What a long command is doing, shown on a terminal while it lasts."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self, TypeVar

from delta_operator.decide.planning.work import InlineRunner, Runner, Work

T = TypeVar("T")

_QUIET_SECONDS = 0.5
"""Work that ends sooner shows nothing, and does not load rich."""
_BAR_WIDTH = 30


class Progress:
    """A spinner on standard error, with a count of searches or a bar for the files that are being read."""

    def __init__(self) -> None:
        self.doing = ""
        """Nothing is shown while this is empty, as when a user types on standard input."""
        self._read_bytes = 0
        self._total_bytes = 0
        self._run = InlineRunner()
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._show, daemon=True)

    def __enter__(self) -> Self:
        if sys.stderr.isatty():
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        if self._thread.is_alive():
            self._thread.join()

    def runner(self, doing: str) -> Runner:
        """Runs searches, and counts them."""
        seen: set[Work[Any]] = set()
        self.doing = doing

        def run(work: Work[T], /) -> T:
            seen.add(work)
            self.doing = f"{doing}: search {len(seen)}, at most {work.time_limit_seconds:g}s"
            return self._run(work)

        return run

    @contextmanager
    def reading(self, files: Sequence[str]) -> Iterator[Callable[[int], None]]:
        """Gives a function to tell of each further count of bytes. A pipe has no known end, and so gets no bar."""
        paths = [Path(file) for file in files]
        self._read_bytes = 0
        with suppress(OSError):  # Whoever reads the file reports that.
            if "-" not in files and all(path.is_file() for path in paths):
                self._total_bytes = sum(path.stat().st_size for path in paths)

        def advance(count: int) -> None:
            self._read_bytes += count
            of_all = f" of {self._total_bytes / 1e6:,.0f}" if self._total_bytes else ""
            self.doing = f"Reading: {self._read_bytes / 1e6:,.0f}{of_all} MB"

        try:
            yield advance
        finally:
            self._total_bytes = 0

    def _show(self) -> None:
        started = time.monotonic()
        while not self._done.wait(_QUIET_SECONDS) and not self.doing:
            started = time.monotonic()
        if self._done.is_set():
            return
        from rich.console import Console
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        with Console(stderr=True).status("") as status:
            while not self._done.wait(0.1):
                total = self._total_bytes
                bar = ProgressBar(total, self._read_bytes, width=_BAR_WIDTH) if total else ""
                line = Table.grid(padding=(0, 2))
                line.add_row(Text(f"{time.monotonic() - started:.0f}s  {self.doing}"), bar)
                status.update(line)
