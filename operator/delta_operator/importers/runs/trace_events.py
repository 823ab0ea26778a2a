"""The events of a trace that bear on a profile, each reduced to a few numbers."""

import math
import re
from collections.abc import Sequence
from enum import IntEnum, auto
from typing import Any, NamedTuple

from delta_operator.api.job_spec import MAX_GPUS
from delta_operator.importers.runs.trace_groups import Groups, Purpose, operation_named

_STEP = re.compile(r"ProfilerStep\s*#\s*(\d{1,15})")
_PIPELINE_PASS = re.compile(r"PP:\d+([FBIW])(\d{1,9})")
_NETWORK_KERNEL = re.compile(r"[nr]ccl|msccl|deep_ep::|nvshmem")
_HOST_CATEGORIES = {"cpu_op", "user_annotation", "operator"}
_LAUNCH_CATEGORIES = {"cuda_runtime", "cuda_driver", "runtime"}
_FEW_ELEMENTS = 64
"""A collective of no more carries a loss, a norm or a shape, to which the model gives no bytes."""
_ELEMENT_BYTES = {"double": 8, "long": 8, "float8": 1, "bfloat16": 2, "half": 2, "short": 2, "float": 4, "int": 4}
_ELEMENT_BYTES |= {"byte": 1, "char": 1, "bool": 1}
"""By the first of these words that a type's name has, whether that is BFloat16, c10::BFloat16 or long int."""


class Kind(IntEnum):
    STEP = auto()
    BACKWARD = auto()
    WEIGHT_BACKWARD = auto()
    OPTIMIZER = auto()
    ARITHMETIC = auto()
    """An ATen operator, inside which a thread is not waiting."""
    OTHER = auto()
    COLLECTIVE = auto()
    """The host's call of one, which returns before a GPU runs it."""
    GLOO = auto()
    """A collective or a send, from its start until it is known to have ended."""
    LAUNCH = auto()
    KERNEL = auto()
    NETWORK_KERNEL = auto()


class Event(NamedTuple):
    """Times are the trace's microseconds."""

    start: float
    end: float
    thread: str
    kind: int
    number: int | None = None
    """A step's number, a pass's micro-batch, or the correlation that joins a kernel to its launch."""
    purpose: int | None = None
    """An index into EventReader.purposes."""
    size_bytes: float = 0


class EventReader:
    """Raises TypeError, ValueError, LookupError or AttributeError for an event that the profiler would not write."""

    def __init__(self, groups: Groups) -> None:
        self._groups = groups
        self.purposes: list[Purpose] = []
        self.has_seen_group = False

    def read(self, raw: Any) -> Event | None:
        """None for what is not needed: flows, counters, Python's stack, copies, and the GPU's echo of annotations."""
        if raw.get("ph") != "X":
            return None
        category = raw.get("cat", "").lower()
        arguments = raw.get("args") or {}
        details: tuple[Any, ...]
        if category in _HOST_CATEGORIES:
            details = self._on_host(raw["name"], arguments)
        elif category in _LAUNCH_CATEGORIES and "correlation" in arguments:
            details = (Kind.LAUNCH, int(arguments["correlation"]))
        elif category == "kernel":
            details = self._on_gpu(raw["name"], arguments)
        else:
            return None
        start = float(raw["ts"])
        end = start + max(float(raw["dur"]), 0)
        if not math.isfinite(end):
            raise ValueError("its time is not finite")
        return Event(start, end, str(raw.get("tid")), int(details[0]), *details[1:])

    def _on_host(self, name: str, arguments: Any) -> tuple[Any, ...]:
        if name.startswith("aten::"):
            return (Kind.ARITHMETIC,)
        if name.startswith("autograd::engine::evaluate_function"):
            return (Kind.BACKWARD,)
        if name.startswith("Optimizer.step#"):
            return (Kind.OPTIMIZER,)
        if step := _STEP.fullmatch(name):
            return (Kind.STEP, int(step[1]))
        if cell := _PIPELINE_PASS.fullmatch(name):
            kind = {"F": Kind.OTHER, "W": Kind.WEIGHT_BACKWARD}.get(cell[1], Kind.BACKWARD)
            return (kind, int(cell[2]))
        if name == "record_param_comms" and "Collective name" in arguments:
            return (Kind.COLLECTIVE, None, *self._collective(arguments))
        if name.startswith("gloo:"):
            return (Kind.GLOO, None, *self._gloo(name, arguments))
        return (Kind.OTHER,)

    def _on_gpu(self, name: str, arguments: Any) -> tuple[Any, ...]:
        correlation = int(arguments.get("correlation", -1))
        if not _NETWORK_KERNEL.search(name):
            return (Kind.KERNEL, correlation)
        if _members(arguments):
            return (Kind.NETWORK_KERNEL, correlation, *self._collective(arguments))
        return (Kind.NETWORK_KERNEL, correlation)

    def _collective(self, arguments: Any) -> tuple[int, float]:
        """Its size is the whole buffer, which only an all-gather has as its output."""
        operation = operation_named(arguments.get("Collective name", ""))
        elements = arguments.get("Out msg nelems" if operation == "AllGather" else "In msg nelems", 0)
        members = _members(arguments)
        self.has_seen_group |= bool(members)
        purpose = self._groups.purpose(operation, members)
        return self._index_of(purpose), _bytes_of(int(elements), arguments.get("dtype", ""))

    def _gloo(self, name: str, arguments: Any) -> tuple[int, float]:
        """Gloo names no group, and has sizes only with record_shapes."""
        purpose = self._groups.purpose(operation_named(name), ())
        size = 0.0
        for shape, type_name in zip(arguments.get("Input Dims", ()), arguments.get("Input type", ())):
            size += _bytes_of(math.prod(map(int, shape)), type_name)
        if purpose.operation == "AllGather":
            size *= self._groups.ranks_per_stage
        return self._index_of(purpose), size

    def _index_of(self, purpose: Purpose) -> int:
        if purpose not in self.purposes:
            self.purposes.append(purpose)
        return self.purposes.index(purpose)


def _members(arguments: Any) -> Sequence[int]:
    """A group's ranks. The profiler shortens a long list, as in [0, 8, 16, ..., 1016]."""
    size = min(int(arguments.get("Group size", 0)), MAX_GPUS)
    listed = tuple(map(int, re.findall(r"\d+", str(arguments.get("Process Group Ranks", "")))))
    if listed and len(listed) >= size:
        return listed
    if len(listed) > 1:
        first = listed[0]
        stride = listed[1] - first
    else:
        first = int(arguments.get("Global rank start", -1))
        stride = int(arguments.get("Global rank stride", 0))
    return range(first, first + size * stride, stride) if first >= 0 and stride > 0 else ()


def _bytes_of(elements: int, type_name: str) -> float:
    if elements > _FEW_ELEMENTS:
        for word, size in _ELEMENT_BYTES.items():
            if word in type_name.lower():
                return float(elements * size)
    return 0
