"""The emulator's results, as Markdown tables and a plot."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from statistics import median

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.emulator.closed_loop import Loop
from testbed.emulator.jobs import Calibration, EmulatedJob
from testbed.emulator.neighbours import NEIGHBOUR, RESIDENT, Story
from testbed.emulator.topologies import ALGORITHMS, Measured, Outcome

TOLERANCE = 0.05


def distinct(outcomes: Sequence[Outcome]) -> dict[tuple[str, tuple[int, ...]], Measured]:
    """Each job's topologies."""
    return {(each.job, each.circuits): each.measured for each in outcomes}


def tables(calibrations: Mapping[EmulatedJob, Calibration], outcomes: Sequence[Outcome], story: Story) -> Iterator[str]:
    yield "| Job | A port | Forward | Backward | Of it, the weights | Optimizer |"
    yield "|---|--:|--:|--:|--:|--:|"
    for emulated, alone in calibrations.items():
        passes = (alone.forward_seconds, alone.backward_seconds, alone.weight_backward_seconds, alone.optimizer_seconds)
        stage = " | ".join(f"{seconds * 1e3:.1f} ms" for seconds in passes)
        yield f"| {emulated.name} | {alone.port_bytes_per_second / 1e6:.3f} MB/s | {stage} |"

    yield "\n| Job | Topologies | Measured time against predicted | Bytes against predicted, worst direction |"
    yield "|---|--:|--:|--:|"
    for job in dict.fromkeys(each.job for each in outcomes):
        own = [measured for (name, _), measured in distinct(outcomes).items() if name == job]
        times = sorted(each.time_error for each in own)
        worst = max((each.bytes_error for each in own), key=abs)
        yield f"| {job} | {len(own)} | {times[0]:+.1%} to {times[-1]:+.1%} | {worst:+.1%} |"

    yield "\n| Job | Ports per GPU | " + " | ".join(ALGORITHMS) + " |"
    yield "|---|--:|" + "--:|" * len(ALGORITHMS)
    rows: dict[tuple[str, float], list[str]] = {}
    for each in outcomes:
        cell = f"{each.measured.seconds:.3f} s, {2 * sum(each.circuits)} ports"
        rows.setdefault((each.job, each.ports_per_gpu), []).append(cell)
    for (job, ports_per_gpu), cells in sorted(rows.items()):
        yield f"| {job} | {ports_per_gpu:g} | " + " | ".join(cells) + " |"

    yield "\n| Period | The resident: circuits a link, measured, predicted | The neighbour |"
    yield "|---|--:|--:|"
    for period in story.periods:
        cells = ["", ""]
        for index, (key, steps) in enumerate(period.steps.items()):
            seconds = median(step.seconds for step in steps)
            cells[index] = f"{period.circuits[key]}, {seconds:.3f} s, {period.predicted_seconds[key]:.3f} s"
        yield f"| {period.title.capitalize()} | " + " | ".join(cells) + " |"
    slowest = max(step.seconds for step in story.steps[RESIDENT][1:])
    yield f"\nThe resident's slowest step took {slowest:.3f} s. Circuits cut under traffic: {len(story.cuts)}."


def loop_table(loops: Sequence[Loop]) -> Iterator[str]:
    yield "\n| First profile | Predicted from it | From the traces | Measured | Slowest step | Circuits cut |"
    yield "|---|--:|--:|--:|--:|--:|"
    for loop in loops:
        before = f"{loop.predicted_before:.3f} s, {loop.error_before:+.1%}"
        after = f"{loop.predicted_after:.3f} s, {loop.error_after:+.1%}"
        measured = f"{loop.seconds:.3f} s | {loop.slowest_seconds:.3f} s"
        yield f"| {loop.profile_error:+.0%} | {before} | {after} | {measured} | {len(loop.cuts)} |"


def plot(outcomes: Sequence[Outcome], story: Story, path: Path) -> None:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    _plot_topologies(left, outcomes)
    _plot_story(right, story)
    figure.savefig(path, dpi=100)


def _plot_topologies(axes: Axes, outcomes: Sequence[Outcome]) -> None:
    predicted = [each.measured.predicted_seconds for each in outcomes]
    ends = (0.95 * min(predicted), 1.05 * max(predicted))
    low = [(1 - TOLERANCE) * end for end in ends]
    high = [(1 + TOLERANCE) * end for end in ends]
    axes.fill_between(ends, low, high, color="0.9", label=f"within {TOLERANCE:.0%}")
    axes.plot(ends, ends, color="0.5", linewidth=0.8)
    for job, marker in zip(dict.fromkeys(each.job for each in outcomes), "os^Dv"):
        own = [measured for (name, _), measured in distinct(outcomes).items() if name == job]
        axes.plot([each.predicted_seconds for each in own], [each.seconds for each in own], marker, label=job)
    axes.set(xlabel="predicted iteration (s)", ylabel="measured iteration (s)", title="Each topology")
    axes.legend()


def _plot_story(axes: Axes, story: Story) -> None:
    origin = story.steps[RESIDENT][1].began
    for key, label in ((RESIDENT, "resident"), (NEIGHBOUR, "neighbour")):
        steps = story.steps[key][1:]
        axes.plot([step.began - origin for step in steps], [step.seconds for step in steps], ".-", label=label)
    for period in story.periods:
        at = max(period.began - origin, 0)
        axes.axvline(at, color="0.7", linewidth=0.8)
        axes.annotate(period.title, (at, 0), (3, 4), textcoords="offset points", rotation=90, fontsize=8)
    axes.set(xlabel="time (s)", ylabel="iteration (s)", ylim=(0, None), title="Two jobs in the same blocks")
    axes.legend(loc="center left")
