"""Runs hot loops as plain Python, for as long as that is quicker than loading their machine code."""

import threading
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from delta_ocs import clock

_BUDGET_SECONDS = 0.5
"""Of processor time, over all calls: about what importing numba and loading cached code take."""
_MAX_ELEMENTS = 8_000
"""In one call's arrays. An element takes about a microsecond, so a plan's dozens of calls would spend the budget."""
_MAX_STEPS = 100_000
"""In one call's loops, since small arrays can still make long work."""


class NeedsCompiling(Exception):
    """The call was not made, or was undone."""


class Interpreter:
    """Takes calls until one is too large or its budget is spent. It then retires for good."""

    def __init__(self, *, is_retired: bool = False) -> None:
        self.is_retired = is_retired
        self._lock = threading.Lock()
        self._spent_seconds = 0.0
        self._steps = 0

    def call(self, function: Callable[..., Any], arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        """What the compiled function would return, and do to its arguments. Raises NeedsCompiling otherwise."""
        arrays = _arrays_in([*arguments, *keywords.values()])
        with self._lock, clock.stopped():
            if self._spent_seconds > _BUDGET_SECONDS or sum(array.size for array in arrays) > _MAX_ELEMENTS:
                self.is_retired = True
                raise NeedsCompiling
            began = time.thread_time()
            saved = [(array, array.copy()) for array in arrays if array.flags.writeable]
            self._steps = 0
            try:
                with np.errstate(all="ignore", over="raise"):
                    return _as_numba_returns(function(*arguments, **keywords))
            # Machine code has an answer where Python divides by zero, or a narrow integer overflows.
            except (NeedsCompiling, ArithmeticError):
                self.is_retired = True
                _restore(saved)
                raise NeedsCompiling from None
            finally:
                self._spent_seconds += time.thread_time() - began

    def counted_range(self, *bounds: int) -> range:
        """Stands for `range` in the functions that are called, so that a long call can be broken off."""
        steps = range(*bounds)
        self._steps += len(steps)
        if self._steps > _MAX_STEPS:
            raise NeedsCompiling
        return steps


def _arrays_in(values: Iterable[object]) -> list[NDArray[Any]]:
    arrays = []
    for value in values:
        if isinstance(value, np.ndarray):
            arrays.append(value)
        elif isinstance(value, tuple):
            arrays += _arrays_in(value)
    return arrays


def _restore(saved: list[tuple[NDArray[Any], NDArray[Any]]]) -> None:
    for array, before in saved:
        array[...] = before


def _as_numba_returns(value: Any) -> Any:
    """With Python's numbers for NumPy's, which print and divide differently."""
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, tuple | list):
        return value
    parts = map(_as_numba_returns, value)
    return value._make(parts) if hasattr(value, "_make") else type(value)(parts)
