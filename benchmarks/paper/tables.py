"""The evaluation's tables in Markdown, with the paper's figures beside ours."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from benchmarks.paper.claims import claims
from benchmarks.paper.experiments import ALGORITHMS, BASELINES, Experiments, Point, timed
from benchmarks.paper.plots import Results
from benchmarks.paper.reallocation import Reallocations, reallocate
from benchmarks.workloads import LAYOUTS
from delta_ocs.solve.algorithms import Algorithm

# The paper's figures for the four workloads, in the order of LAYOUTS.
_PAPER_GAINS: tuple[tuple[str, str, Sequence[Algorithm], tuple[float, ...]], ...] = (
    ("the best baseline, over bandwidths", "port_gbps", BASELINES, (11.5, 13.7, 10.7, 17.5)),
    ("Topo, over bandwidths", "port_gbps", ("Topo",), (11.5, 10.6, 10.7, 10.7)),
    ("the best baseline, over sequence lengths", "sequence_length", BASELINES, (15.8, 9.8, 11.6, 18.1)),
)
_PAPER_GAPS = (
    ("1,600 Gb/s", "port_gbps", 1600, (1.2, 12.7, 0, 0)),
    ("2,048 tokens", "sequence_length", 2048, (11.9, 44.8, 2.3, 25.6)),
    ("16,384 tokens", "sequence_length", 16384, (4.2, 30.7, 0, 0)),
)
_PAPER_REALLOCATION = ("11.0 → 2.2", "46.5 → 20.4", "not given", "24.3 → 2.8")


def tables(experiments: Experiments, results: Results) -> dict[str, str]:
    titles = list(map(_title, experiments.columns))
    lent = {
        (each.workload, each.ring, rate_control): reallocate(each.workload, each.ring, rate_control=rate_control)
        for each in experiments.columns
        for rate_control in (False, True)
    }
    return {
        "claims": _table(["The paper's claim", "One-way ring", "Two-way ring"], claims(experiments, results, lent)),
        "defaults": _table(["nct / critical-path NCT / slowdown", *titles], _defaults(experiments, results)),
        "against-the-paper": _table(["Paper / critical-path NCT / nct, in %", *titles], _figures(experiments, results)),
        "agreement": _table(["Settings at which", *titles], _agreement(experiments, results)),
        "reallocation": _table(["Overhead in % (ports borrowed)", *titles], _reallocation(experiments, lent)),
        "solve-time": _table(
            ["Seconds (nct), by micro-batches", *map(str, experiments.micro_batches)], _times(experiments, results)
        ),
    }


def _title(column: Point) -> str:
    return LAYOUTS[column.workload].title + (", two-way" if column.ring == "BothWays" else "")


def _defaults(experiments: Experiments, results: Results) -> Iterator[list[str]]:
    for algorithm in ALGORITHMS:
        own = (results[replace(column, algorithm=algorithm)] for column in experiments.columns)
        yield [algorithm, *(f"{each.nct:.3f} / {each.path_nct:.3f} / {each.slowdown:.2%}" for each in own)]
    for solver in ("Topo", "Joint"):
        own = (results[replace(column, algorithm=solver)] for column in experiments.columns)
        yield [f"{solver}'s share of the ports", *(f"{each.port_ratio:.1%}" for each in own)]


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |\n" for row in (header, *rows)]
    return "".join([lines[0], f"|---|{'--:|' * (len(header) - 1)}\n", *lines[1:]])


def _figures(experiments: Experiments, results: Results) -> Iterator[list[str]]:
    def cell(column: Point, paper: Sequence[float], ours: Iterable[float]) -> str:
        figures = (paper[list(LAYOUTS).index(column.workload)], *(100 * share for share in ours))
        return " / ".join(f"{round(figure, 1) + 0.0:.1f}" for figure in figures)  # Adding 0.0 turns -0.0 into 0.0.

    def largest_gain(column: Point, axis: str, rivals: Sequence[Algorithm], metric: str) -> float:
        def gain(joint: Point) -> float:
            best: float = min(getattr(results[replace(joint, algorithm=rival)], metric) for rival in rivals)
            return 1 - float(getattr(results[joint], metric)) / best

        return max(map(gain, experiments.sweep(column, axis)))

    metrics = ("path_nct", "nct")
    for words, axis, rivals, paper in _PAPER_GAINS:
        row = [f"Joint's largest gain on {words}"]
        for column in experiments.columns:
            row.append(cell(column, paper, (largest_gain(column, axis, rivals, each) for each in metrics)))
        yield row
    for words, axis, value, paper in _PAPER_GAPS:
        if value in getattr(experiments, axis):
            place = getattr(experiments, axis).index(value)
            row = [f"Joint's gap to a non-blocking network at {words}"]
            for column in experiments.columns:
                joint = results[experiments.sweep(column, axis)[place]]
                row.append(cell(column, paper, (getattr(joint, each) - 1 for each in metrics)))
            yield row


def _agreement(experiments: Experiments, results: Results) -> Iterator[list[str]]:
    """Counts of the settings at which one algorithm's nct is lower than others' by more than 0.1%."""

    def count(column: Point, holds: Callable[[Point], bool], algorithm: Algorithm = "Fast") -> str:
        settings = experiments.settings(replace(column, algorithm=algorithm))
        return f"{sum(map(holds, settings))} of {len(settings)}"

    def best(point: Point, algorithms: Sequence[Algorithm]) -> float:
        return min(results[replace(point, algorithm=algorithm)].nct for algorithm in algorithms)

    def beats(ours: Sequence[Algorithm], theirs: Sequence[Algorithm]) -> Callable[[Point], bool]:
        return lambda point: best(point, ours) < 0.999 * best(point, theirs)

    def cut_short(point: Point) -> bool:
        return results[point].cut_short

    pairs: dict[str, tuple[Sequence[Algorithm], Sequence[Algorithm]]] = {
        "Fast beats every baseline": (("Fast",), BASELINES),
        "a baseline beats Fast": (BASELINES, ("Fast",)),
        "Topo beats Fast": (("Topo",), ("Fast",)),
        "Joint beats Fast": (("Joint",), ("Fast",)),
    }
    for words, (ours, theirs) in pairs.items():
        yield [words, *(count(column, beats(ours, theirs)) for column in experiments.columns)]
    for solver in ("Topo", "Joint"):
        yield [f"{solver} reaches its time limit", *(count(each, cut_short, solver) for each in experiments.columns)]


def _reallocation(experiments: Experiments, lent: Reallocations) -> Iterator[list[str]]:
    def overhead(nct: float) -> str:
        return f"{100 * (nct - 1):z.1f}"

    columns = experiments.columns
    yield ["The paper, twin", *(_PAPER_REALLOCATION[list(LAYOUTS).index(each.workload)] for each in columns)]
    for mode, rate_control in (("Fair sharing", False), ("Rate control", True)):
        pairs = [lent[each.workload, each.ring, rate_control] for each in columns]
        for role, jobs in zip(("workload", "twin"), zip(*pairs)):
            cells = (f"{overhead(j.guaranteed_nct)} → {overhead(j.granted_nct)} ({j.borrowed_ports})" for j in jobs)
            yield [f"{mode}, {role}", *cells]


def _times(experiments: Experiments, results: Results) -> Iterator[list[str]]:
    for name in experiments.timed_workloads:
        for start in timed(name):
            curve = (results[point] for point in experiments.sweep(start, "micro_batches"))
            cells = (f"{r.solve_seconds:.1f}{'*' * r.cut_short}{'†' * r.too_large} ({r.nct:.3f})" for r in curve)
            yield [f"{LAYOUTS[name].title}, {start.variant}", *cells]
