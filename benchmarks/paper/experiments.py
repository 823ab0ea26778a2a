"""Which plans the evaluation makes."""

from dataclasses import dataclass, replace
from typing import get_args

from benchmarks.workloads import LAYOUTS
from delta_ocs.solve.algorithms import Algorithm
from delta_ocs.workload.job import Ring

BASELINES: tuple[Algorithm, ...] = ("PropAlloc", "SqrtAlloc", "IterHalve")
ALGORITHMS: tuple[Algorithm, ...] = (*BASELINES, "Fast", "Topo", "Joint")
RINGS: tuple[Ring, ...] = get_args(Ring)

_SMALL_WORKLOADS = ("megatron-177b", "mixtral-8x22b")
_FEW_MICRO_BATCHES = 16


@dataclass(frozen=True)
class Point:
    """One plan."""

    workload: str
    algorithm: Algorithm
    port_gbps: int = 400
    sequence_length: int = 4096
    micro_batches: int | None = None
    ring: Ring = "OneWay"
    hot_start: bool = True
    one_grid: bool = False
    """Whether every transfer lies on one sequence of intervals, as in the paper."""
    prune: bool = True
    patience: int = 1
    """The multiple of the time limit that it gets."""

    @property
    def variant(self) -> str:
        changes = {"no hot start": not self.hot_start, "one grid": self.one_grid, "no pruning": not self.prune}
        return ", ".join([self.algorithm, *(words for words, holds in changes.items() if holds)])

    @property
    def is_small(self) -> bool:
        """Whether the MILP can be expected to finish."""
        has_few = self.micro_batches is not None and self.micro_batches <= _FEW_MICRO_BATCHES
        return self.workload in _SMALL_WORKLOADS or (has_few and self.variant == self.algorithm)

    def under(self, ring: Ring) -> "Point":
        """A ring of two replicas is the same either way, and is planned once."""
        return replace(self, ring=ring if LAYOUTS[self.workload].replicas > 2 else "OneWay")

    def __str__(self) -> str:
        batches = f", {self.micro_batches} micro-batches" if self.micro_batches else ""
        setting = f"{self.port_gbps} Gbps, {self.sequence_length} tokens{batches}, {self.ring}"
        return f"{self.workload}, {setting}, {self.variant}"


@dataclass(frozen=True, kw_only=True)
class Experiments:
    """The values that each sweep takes. The first two include the defaults of a Point."""

    port_gbps: tuple[int, ...]
    sequence_length: tuple[int, ...]
    micro_batches: tuple[int, ...]
    limit_seconds: float
    """For each run of Topo and Joint."""
    small_limit_seconds: float
    """The same on the small sizes."""
    workloads: tuple[str, ...] = tuple(LAYOUTS)
    timed_workloads: tuple[str, ...] = ("megatron-462b", "deepseek-671b")
    rates_workload: str = "megatron-462b"

    def sweep(self, start: Point, axis: str) -> list[Point]:
        """A curve: the point at each value of one of its fields."""
        return [replace(start, **{axis: value}) for value in getattr(self, axis)]

    def settings(self, start: Point) -> list[Point]:
        """The points of the sweeps over bandwidth and over sequence length."""
        return list(dict.fromkeys([*self.sweep(start, "port_gbps"), *self.sweep(start, "sequence_length")]))

    @property
    def columns(self) -> list[Point]:
        """Joint at the defaults, for each workload under each ring that makes a difference to it."""
        return list(dict.fromkeys(Point(name, "Joint").under(ring) for name in self.workloads for ring in RINGS))

    def limit_of(self, point: Point) -> float:
        return self.small_limit_seconds if point.is_small else self.limit_seconds * point.patience

    def points(self) -> list[Point]:
        starts = [Point(name, algorithm) for name in self.workloads for algorithm in ALGORITHMS]
        curves = [self.settings(start.under(ring)) for start in starts for ring in RINGS]
        curves += [self.sweep(start, "micro_batches") for name in self.timed_workloads for start in timed(name)]
        return list(dict.fromkeys(point for curve in (*curves, self.rates_points()) for point in curve))

    def rates_points(self) -> list[Point]:
        """Joint's rates are those of fair sharing until it improves on its hot start, so these get more time."""
        return [Point(self.rates_workload, algorithm, patience=6) for algorithm in ("Topo", "Joint")]


def timed(workload: str) -> list[Point]:
    """The variants whose solve times are compared. Only syncs contend in these workloads, and Algorithm 1 does not
    prune those, so pruning shows only where the pipeline's transfers are on the grid too."""
    return [
        *(Point(workload, algorithm) for algorithm in ("Fast", "Topo", "Joint")),
        Point(workload, "Joint", hot_start=False),
        Point(workload, "Joint", one_grid=True),
        Point(workload, "Joint", one_grid=True, prune=False),
    ]


FULL = Experiments(
    port_gbps=(200, 400, 800, 1600),
    sequence_length=(2048, 4096, 8192, 16384),
    micro_batches=(16, 32, 128, 512),
    limit_seconds=15,
    small_limit_seconds=120,
)
QUICK = Experiments(
    port_gbps=(400, 1600), sequence_length=(4096, 16384), micro_batches=(16, 32), limit_seconds=2, small_limit_seconds=2
)
