"""The iterations of a Megatron log: their times, and the timers printed after them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from delta_operator.files.documents import UnreadableFile
from delta_operator.importers.runs.log_scan import Start
from delta_operator.importers.runs.measured import steady_steps

QUICKEST = -1
SLOWEST = -2
LAST = -3
"""These stand for a rank where the log gives no number: the two ends of a range, and the rank that writes the log."""

Timers = dict[str, dict[int, float]]
"""The seconds that each rank spent in an iteration, by the timer's name."""

_NUMBER = r"(\d{1,12}(?:\.\d{1,12})?)"
# A last line may be cut anywhere, so a figure counts only with what ends it.
_ELAPSED = re.compile(rf"elapsed time per iteration \((m?s)\): +{_NUMBER}(?=\s)")
_BATCH = re.compile(r"global batch size: +(\d{1,12}) ")
_SKIPPED = re.compile(r"number of skipped iterations: +0*[1-9]")
_NAME = r"(?<![\w/-])([a-z][a-z/-]{0,60})"
_IN_LINE = re.compile(rf"\| {_NAME}: {_NUMBER}(?=\s)")
_RANGE = re.compile(rf"{_NAME} \.+: (?:\({_NUMBER}, )?{_NUMBER}[)\s]")
_HEADING_OR_RANK = re.compile(rf" {_NAME}: *\n| rank +(\d{{1,9}}): {_NUMBER} *\n")


@dataclass(frozen=True)
class Step:
    """A logged iteration. Megatron gives each figure as a mean over the iterations since the last such line."""

    seconds: float
    global_batch: int | None
    is_skipped: bool
    """Whether the optimizer was left out, as after an overflow."""
    text: str

    @property
    def timers(self) -> Timers:
        """In any of Megatron's forms: one line for the last rank, or max, minmax or all."""
        timers: Timers = {}
        for name, rank, milliseconds in _timer_entries(self.text):
            # A checkpoint or an evaluation may print timers of its own afterwards.
            timers.setdefault(name, {}).setdefault(rank, float(milliseconds) / 1000)
        return timers


def usual_steps(start: Start) -> list[Step]:
    """Those at the full batch size, without warm-up and outliers. None if there is nothing but warm-up."""
    steps = _steps(start)
    # The first line includes starting up. Newer versions count that iteration into the second line as well.
    if start.logged_steps == len(start.steps):
        steps = steps[2 if len(steps) > 2 else 1 :]
    if not steps:
        return []
    batch = start.number("global_batch_size") or steps[-1].global_batch
    full = [step for step in steps if step.global_batch in (None, batch)]
    if not full:
        raise UnreadableFile(on_other_batch(steps[-1].global_batch, batch))
    steps = [step for step in full if not step.is_skipped] or full
    return [steps[index] for index in steady_steps([step.seconds for step in steps], warm_up=0)]


def on_other_batch(logged: int | None, full: int | None) -> str:
    """Why iterations of another batch size cannot be used."""
    return (
        f"its last iteration has a global batch of {logged}, and the job's full one is {full}; "
        "use a log of this job, from after the batch size has ramped up"
    )


def _steps(start: Start) -> list[Step]:
    """One for each iteration, although a launcher that both prints and logs may repeat its line."""
    steps: dict[str, Step] = {}
    for text in start.steps:
        line = text[: text.find("\n") + 1] or text
        elapsed = _ELAPSED.search(line)
        if not (elapsed and float(elapsed[2])):
            continue
        batch = _BATCH.search(line)
        steps[line.partition("/")[0]] = Step(
            seconds=float(elapsed[2]) / (1000 if elapsed[1] == "ms" else 1),
            global_batch=int(batch[1]) if batch else None,
            is_skipped=bool(_SKIPPED.search(line)),
            text=text,
        )
    return list(steps.values())


def _timer_entries(text: str) -> Iterator[tuple[str, int, str]]:
    for line in re.findall(r"time \(ms\) (\|.*\n)", text):
        for name, milliseconds in _IN_LINE.findall(line):
            yield name, LAST, milliseconds
    for name, least, most in _RANGE.findall(text.partition("time across ranks (ms):")[2]):
        yield name, SLOWEST, most
        if least:
            yield name, QUICKEST, least
    name = ""
    for heading, rank, milliseconds in _HEADING_OR_RANK.findall(text.partition("times across ranks (ms):")[2]):
        if heading:
            name = heading
        else:
            yield name, int(rank), milliseconds
