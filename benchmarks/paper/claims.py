"""Which of the paper's claims hold under each ring.

They are judged by `nct`, which follows the iteration time. The critical-path NCT can rise as a plan gets faster.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from benchmarks.paper.experiments import BASELINES, RINGS, Experiments, Point
from benchmarks.paper.measure import Result
from benchmarks.paper.reallocation import Reallocations
from delta_ocs.solve.algorithms import Algorithm
from delta_ocs.workload.job import Ring

_SAME = 1e-3
"""Times within this share of each other count as equal."""
_SMALLEST_GAIN = 0.098
"""The least of the paper's largest gains over a sweep."""
_NEAR_IDEAL = 1.127
"""The paper's highest NCT of Joint at its highest bandwidth."""
_MOST_PORTS = 0.813
"""The highest share of the ports that one of the paper's plans uses."""


def claims(experiments: Experiments, results: Mapping[Point, Result], lent: Reallocations) -> Iterator[list[str]]:
    """A row for each claim: its words, and its verdict under each ring."""
    checks = [_Checks(experiments, results, lent, ring) for ring in RINGS]
    rows: dict[str, tuple[Callable[[_Checks], list[bool]], str]] = {
        "Joint is never behind a baseline": (_Checks.joint_leads, "settings"),
        "At best, Joint is about 10% or more ahead of the best baseline": (_Checks.large_gain, "workloads"),
        "At best, Joint is about 10% or more ahead of Topo": (_Checks.large_gain_from_rates, "workloads"),
        "Fast equals Topo": (_Checks.fast_equals_topo, "settings"),
        "Joint nears a non-blocking network as bandwidth rises": (_Checks.better_with_bandwidth, "workloads"),
        "It comes within 12.7% of one at the highest bandwidth": (_Checks.near_ideal, "workloads"),
        "It nears one as sequences grow": (_Checks.better_with_length, "workloads"),
        "Topo and Joint use at most 81.3% of the ports": (_Checks.few_ports, "plans"),
        "Reallocated ports speed up a mirrored twin": (_Checks.twin_gains, "runs"),
    }
    for words, (check, unit) in rows.items():
        yield [words, *(_verdict(check(each), unit) for each in checks)]


def _verdict(outcomes: Sequence[bool], unit: str) -> str:
    word = "Yes" if all(outcomes) else "In part" if any(outcomes) else "No"
    return f"{word}: {sum(outcomes)} of {len(outcomes)} {unit}"


class _Checks:
    """Each public method says where one claim holds."""

    def __init__(self, experiments: Experiments, results: Mapping[Point, Result], lent: Reallocations, ring: Ring):
        self._experiments = experiments
        self._results = results
        self._lent = lent
        self._starts = [Point(name, "Joint").under(ring) for name in experiments.workloads]
        self._settings = [point for start in self._starts for point in experiments.settings(start)]

    def joint_leads(self) -> list[bool]:
        return [self._gain(point, BASELINES) > -_SAME for point in self._settings]

    def large_gain(self) -> list[bool]:
        return [self._largest_gain(start, BASELINES) >= _SMALLEST_GAIN for start in self._starts]

    def large_gain_from_rates(self) -> list[bool]:
        return [self._largest_gain(start, ("Topo",)) >= _SMALLEST_GAIN for start in self._starts]

    def fast_equals_topo(self) -> list[bool]:
        return [abs(self._gain(replace(point, algorithm="Topo"), ("Fast",))) < _SAME for point in self._settings]

    def better_with_bandwidth(self) -> list[bool]:
        return [self._falls(start, "port_gbps") for start in self._starts]

    def better_with_length(self) -> list[bool]:
        return [self._falls(start, "sequence_length") for start in self._starts]

    def near_ideal(self) -> list[bool]:
        fastest = (self._experiments.sweep(start, "port_gbps")[-1] for start in self._starts)
        return [self._results[point].nct <= _NEAR_IDEAL for point in fastest]

    def few_ports(self) -> list[bool]:
        plans = [*self._starts, *(replace(start, algorithm="Topo") for start in self._starts)]
        return [round(self._results[point].port_ratio, 3) <= _MOST_PORTS for point in plans]

    def twin_gains(self) -> list[bool]:
        """Under fair sharing, and under rate control."""
        twins = (self._lent[start.workload, start.ring, mode][1] for start in self._starts for mode in (False, True))
        return [twin.granted_nct < twin.guaranteed_nct * (1 - _SAME) for twin in twins]

    def _gain(self, point: Point, rivals: Sequence[Algorithm]) -> float:
        best = min(self._results[replace(point, algorithm=rival)].nct for rival in rivals)
        return 1 - self._results[point].nct / best

    def _largest_gain(self, start: Point, rivals: Sequence[Algorithm]) -> float:
        return max(self._gain(point, rivals) for point in self._experiments.settings(start))

    def _falls(self, start: Point, axis: str) -> bool:
        curve = self._experiments.sweep(start, axis)
        return self._results[curve[-1]].nct < self._results[curve[0]].nct * (1 - _SAME)
