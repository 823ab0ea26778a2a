"""Which of the files that a user names are a run's, and what they show."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

from delta_operator.api.job import TrainingJob
from delta_operator.importers.runs import logs, traces
from delta_operator.importers.runs.log_scan import is_log
from delta_operator.importers.runs.measured import Measured
from delta_operator.importers.runs.streaming import Advance, UnreadableRun, head_of

_MAX_FOLDER_FILES = 100_000
_LOG_SUFFIXES = {".log", ".out"}
_RUN_SUFFIXES = {".json", *_LOG_SUFFIXES}


@dataclass(frozen=True)
class RunFiles:
    """The output of a run, by its kind."""

    traces: list[str] = field(default_factory=list)
    logs: list[str] = field(default_factory=list)

    @property
    def to_read(self) -> list[str]:
        """Traces tell all that a log does, and more."""
        return self.traces or self.logs

    def measure(self, job: TrainingJob, advance: Advance) -> Measured:
        """Raises UnreadableFile, also for a run that is not this job's."""
        if not self.traces:
            return logs.measure(self.logs, job, advance)
        measured = traces.measure(self.traces, job, advance)
        unread = [f"{file} is not read, since it is no trace and there are traces" for file in self.logs[:1]]
        return replace(measured, warnings=[*measured.warnings, *unread])


def run_files(arguments: Sequence[str]) -> RunFiles:
    """Those that are named, and those that look like a run's at any depth in the folders. Raises UnreadableRun."""
    found = RunFiles()
    seen = set()
    for argument in arguments:
        is_folder = argument != "-" and Path(argument).is_dir()
        for file, head in _in_folder(argument) if is_folder else [(argument, head_of(argument))]:
            if not head.strip():
                raise UnreadableRun("is empty", file)
            if (path := Path(file).resolve()) not in seen:
                seen.add(path)
                (found.traces if traces.is_trace(head) else found.logs).append(file)
    return found


def _in_folder(folder: str) -> Iterator[tuple[str, str]]:
    """Each file with its start. A run's folder may hold scripts and checkpoints too."""
    paths = list(islice(Path(folder).rglob("*"), _MAX_FOLDER_FILES + 1))
    if len(paths) > _MAX_FOLDER_FILES:
        raise UnreadableRun(f"the folder has more than {_MAX_FOLDER_FILES:,} entries; name the run's files", folder)
    has_any = False
    for path in sorted(filter(Path.is_file, paths)):
        try:
            head = head_of(str(path))
        except UnreadableRun:
            if _RUN_SUFFIXES.isdisjoint(path.suffixes):
                continue
            raise
        if traces.is_trace(head) or is_log(head) or (path.suffix in _LOG_SUFFIXES and head.strip()):
            has_any = True
            yield str(path), head
    if not has_any:
        raise UnreadableRun("the folder has no PyTorch profiler trace and no Megatron log", folder)
