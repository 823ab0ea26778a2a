"""Machine code from numba, and its cache on disk. Only this module imports numba, which is slow to load."""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import caching

from delta_ocs import clock

log = logging.getLogger(__name__)


def dispatcher_of(function: Callable[..., Any]) -> Any:
    """Compiles on first use, runs without the GIL, and is cached on disk where a folder is writable.

    A read-only NUMBA_CACHE_DIR, such as the image's, is still read.
    """
    dispatcher = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    if isinstance(dispatcher, numba.core.dispatcher.Dispatcher):  # Not so under NUMBA_DISABLE_JIT.
        dispatcher.compile = clock.stopped()(dispatcher.compile)
        folder = numba.config.CACHE_DIR
        if os.access(folder, os.R_OK) and not os.access(folder, os.W_OK):
            dispatcher._cache = _ReadOnlyCache(function)
        else:
            with suppress(RuntimeError):
                dispatcher.enable_caching()
    return dispatcher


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
