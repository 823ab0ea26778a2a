"""One pass over a Megatron training log, which keeps little of it.

A launcher may put anything before a line, and other ranks may write between lines, so no pattern starts at a line's
beginning. Each starts with fixed words instead, which lets the search skip quickly through a large log."""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TextIO

from delta_operator.importers.runs.streaming import Advance, open_run

MAX_STEPS = 1000
"""Only the latest logged iterations are kept."""
_MAX_STEP_CHARACTERS = 2**23
"""For the text of all kept iterations, unless that leaves fewer than _MIN_STEPS, and for that of any one."""
_MIN_STEPS = 8
_MAX_ENTRIES = 2**16
_MAX_VALUE_CHARACTERS = 8192
_PIECE_CHARACTERS = 2**20
_NAME_AND_DOTS = 48
"""Megatron pads an argument's name to this width, so a long name has few dots or none."""

_COLOUR = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_START = re.compile(r"---- arguments ----")
_END = "- end of arguments -"
_ARGUMENT = re.compile(r"(?<![\w.-])([A-Za-z]\w{0,99}) (\.{0,99}) (?=(.*))")
_ITERATION = re.compile(r"iteration (?= *\d+/ *\d+ \|)")
_PARAMETERS = re.compile(r"number of parameters on [^\n]{0,80}? rank \(?((?:\d{1,9}, ){0,4}\d{1,9})\)? ?: (\d{1,18})")
_VOCABULARY = re.compile(r"padded vocab \(size: \d+\) with \d+ dummy tokens \(new size: (\d{1,12})\)")
_ARCHITECTURE = re.compile(r"building (GPT|BERT|T5|Mamba|VIT) model")
# Another rank's line may follow a value with no line break between.
_VALUE = re.compile(r"True|False|None|\d+(?=[\s\[>])")
_DEEPSPEED_REPORT = ("[NO]", "[YES]", "[OKAY]")
_TELLTALE = re.compile(
    r"---- arguments ----|iteration +\d+/ *\d+ \||using world size: \d+, data.parallel"
    # What large jobs print, at length, before their arguments.
    r"|\] NCCL INFO |DeepSpeed C\+\+/CUDA extension op report|Setting OMP_NUM_THREADS environment variable for each"
)


@dataclass
class Start:
    """What a job printed from one start until the next."""

    arguments: dict[str, str] = field(default_factory=dict)
    """By the names of Megatron's variables, with the values as Python prints them."""
    in_arguments: bool = False
    """Whether the arguments have begun and not ended."""
    architecture: str | None = None
    parameters: dict[int, int] = field(default_factory=dict)
    """Those of the first tensor rank of each stage."""
    steps: deque[str] = field(default_factory=lambda: deque(maxlen=MAX_STEPS))
    """The text from each logged iteration's number up to the next one's."""
    logged_steps: int = 0
    """How many there were, kept or not."""

    def number(self, name: str) -> int | None:
        """An argument that is a whole number."""
        value = self.arguments.get(name, "")
        return int(value) if re.fullmatch(r"[0-9]{1,18}", value) else None

    def switch(self, name: str) -> bool:
        return self.arguments.get(name) == "True"

    @property
    def tensor(self) -> int | None:
        return self.number("tensor_model_parallel_size") or self.number("model_parallel_size")

    @property
    def pipeline(self) -> int | None:
        return self.number("pipeline_model_parallel_size") or self.number("pipe_parallel_size")


@dataclass(frozen=True)
class Log:
    """The start that tells most: the last one that trained, or else the last."""

    start: Start
    starts: int


def is_log(head: str) -> bool:
    """Whether a file that begins so is a training log. A script may quote a log in its comments."""
    if head.startswith("#!"):
        return False
    lines = _plain(head).split("\n")
    return any(_TELLTALE.search(line) and not line.lstrip().startswith(("#", "echo ")) for line in lines)


def scan(file: str, advance: Advance) -> Log:
    """Raises UnreadableRun if the file cannot be read."""
    current = Start()
    best = current
    starts = 0
    with open_run(file, advance) as text:
        for piece in _pieces(text):
            continued, *restarted = _START.split(piece)
            _take(current, continued)
            for part in restarted:
                best = _better(best, current)
                current = Start(in_arguments=True)
                starts += 1
                _take(current, part)
    best = _better(best, current)
    if not best.arguments:
        # The logs of several pods were joined, and the last rank's came before the first's.
        best.arguments = current.arguments
        best.in_arguments = current.in_arguments
        best.parameters |= current.parameters
        best.architecture = current.architecture
    return Log(best, starts)


def _better(earlier: Start, later: Start) -> Start:
    """A start that failed within its first iterations does not replace one that trained."""

    def worth(start: Start) -> tuple[int, bool]:
        return min(start.logged_steps, 3), bool(start.arguments) and not start.in_arguments

    return later if worth(later) >= worth(earlier) else earlier


def _pieces(text: TextIO) -> Iterator[str]:
    """Runs of whole lines. Only a line that is longer than a piece is cut."""
    while piece := text.read(_PIECE_CHARACTERS):
        piece += text.readline(_PIECE_CHARACTERS)
        yield _plain(piece)


def _plain(text: str) -> str:
    """Without colours, and without the no-break spaces of a log that was copied from a web page."""
    return (_COLOUR.sub("", text) if "\x1b" in text else text).replace("\xa0", " ")


def _take(start: Start, text: str) -> None:
    continued, *steps = _ITERATION.split(text)
    if not start.steps:
        _take_opening(start, continued)
    elif len(start.steps[-1]) < _MAX_STEP_CHARACTERS:
        start.steps[-1] += continued
    start.steps.extend(steps)
    start.logged_steps += len(steps)
    characters = sum(map(len, start.steps))
    while characters > _MAX_STEP_CHARACTERS and len(start.steps) > _MIN_STEPS:
        characters -= len(start.steps.popleft())


def _take_opening(start: Start, text: str) -> None:
    """What comes before the first iteration."""
    if start.in_arguments:
        block, end, _ = text.partition(_END)
        _take_arguments(start, block)
        start.in_arguments = not end
    for ranks, count in _PARAMETERS.findall(text):
        # The stage is the last of the ranks, in the versions that name it.
        tensor, *others = map(int, ranks.split(", "))
        if not others and (start.pipeline or 1) > 1:
            continue
        stage = others.pop() if others else 0
        if tensor == 0 and not any(others) and len(start.parameters) < _MAX_ENTRIES:
            start.parameters[stage] = int(count)
    if (padded := _VOCABULARY.search(text)) and start.arguments:
        start.arguments["padded_vocab_size"] = padded[1]
    if architecture := _ARCHITECTURE.search(text):
        start.architecture = architecture[1]


def _take_arguments(start: Start, block: str) -> None:
    for line in block.split("\n"):
        for match in _ARGUMENT.finditer(line[:_MAX_VALUE_CHARACTERS]):
            name, dots, value = match.groups()
            is_argument = len(dots) >= 3 or len(name) + len(dots) >= _NAME_AND_DOTS
            if is_argument and not value.startswith(_DEEPSPEED_REPORT) and len(start.arguments) < _MAX_ENTRIES:
                plain = _VALUE.match(value)
                start.arguments[name] = plain[0] if plain else value.strip()
                break
