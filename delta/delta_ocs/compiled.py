"""Hot loops, which run as plain Python while the work is small, and as numba's machine code from then on.

Loading numba takes half a second, and compiling on a new installation ten seconds. A small job needs neither.
"""

import os
import threading
from collections.abc import Callable
from functools import cached_property, update_wrapper
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from delta_ocs import clock
from delta_ocs.interpreter import Interpreter, NeedsCompiling

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])

_interpreter = Interpreter(is_retired=os.environ.get("DELTA_ALWAYS_COMPILE") == "1")
_preparing = threading.Lock()


def compiled(function: _Function) -> _Function:
    """Marks a hot loop. It must give the same bits as Python and compiled, so it sums in loops of its own.

    Its arguments are numbers, arrays and tuples of them. numba notices a change only in a function's own file, so
    compiled functions call none from another file.
    """
    return cast(_Function, _HotLoop(function))


def always_compile() -> None:
    """From now on even small work runs as machine code, as it does in a process that has done much."""
    _interpreter.is_retired = True


class _HotLoop:
    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._function = function
        self._dispatcher: Any = None

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if not _interpreter.is_retired:
            try:
                return _interpreter.call(self.plain, arguments, keywords)
            except NeedsCompiling:
                pass
        return self.native(*arguments, **keywords)

    @cached_property
    def plain(self) -> Callable[..., Any]:
        """A copy whose loops are counted, and which calls such copies of its file's other hot loops."""
        names = self._function.__globals__ | {"range": _interpreter.counted_range}
        for name, value in names.items():
            if isinstance(value, _HotLoop):
                names[name] = value._with_globals(names)
        return self._with_globals(names)

    @property
    def native(self) -> Any:
        """numba's dispatcher. There is one for all threads, so that nothing is compiled twice."""
        if self._dispatcher is None:
            with clock.stopped():
                from delta_ocs.native import dispatcher_of

                with _preparing:
                    self._dispatcher = self._dispatcher or dispatcher_of(self._function)
        return self._dispatcher

    @property
    def _numba_type_(self) -> Any:
        """numba asks for this when it compiles a caller."""
        return self.native._numba_type_

    def _with_globals(self, names: dict[str, Any]) -> FunctionType:
        function = self._function
        return FunctionType(function.__code__, names, argdefs=function.__defaults__, closure=function.__closure__)
