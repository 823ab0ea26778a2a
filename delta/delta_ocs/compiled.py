"""Compiling hot loops with numba."""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])

log = logging.getLogger(__name__)


def compiled(function: _Function) -> _Function:
    """Compile on first use, without the GIL, and cache the result on disk where a folder is writable.

    A read-only NUMBA_CACHE_DIR, such as the image's, is still read.
    numba notices a change only in a function's own file, so compiled functions call none from another file.
    """
    dispatcher = numba.njit(function, nogil=True, error_model="numpy")
    if isinstance(dispatcher, numba.core.dispatcher.Dispatcher):
        folder = numba.config.CACHE_DIR
        if os.access(folder, os.R_OK) and not os.access(folder, os.W_OK):
            dispatcher._cache = _ReadOnlyCache(function)
        else:
            with suppress(RuntimeError):
                dispatcher.enable_caching()
    return cast(_Function, dispatcher)


# numba passes over a cache that it cannot write to, however complete.
class _ReadOnlyLocator(caching.UserProvidedCacheLocator):  # type: ignore[misc]
    def ensure_cache_path(self) -> None:
        pass


class _ReadOnlyImpl(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_ReadOnlyLocator,)


class _ReadOnlyCache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _ReadOnlyImpl

    def save_overload(self, sig: object, data: object) -> None:
        log.warning("compiled %s, which the read-only cache lacks", self._py_func.__qualname__)
