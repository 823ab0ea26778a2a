"""The clock that time limits run on. It stands still while code is compiled, or runs slowly for want of that.

So a search gets as far on a new installation as on one whose compiled code is loaded.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Clock:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._stops = 0
        self._stopped_at = 0.0
        self._lost_seconds = 0.0

    def now(self) -> float:
        """Seconds from an arbitrary start. They never run backwards, and are not those of time.monotonic()."""
        with self._lock:
            return (self._stopped_at if self._stops else time.monotonic()) - self._lost_seconds

    @contextmanager
    def stopped(self) -> Iterator[None]:
        """Stops may nest, or overlap in several threads."""
        with self._lock:
            if not self._stops:
                self._stopped_at = time.monotonic()
            self._stops += 1
        try:
            yield
        finally:
            with self._lock:
                self._stops -= 1
                if not self._stops:
                    self._lost_seconds += time.monotonic() - self._stopped_at


_CLOCK = _Clock()
now = _CLOCK.now
stopped = _CLOCK.stopped
