"""`deltactl profile`: from the files that it is given to what it prints."""

from collections.abc import Sequence
from dataclasses import replace

from delta_ocs import PlanningError
from delta_operator.api.job import TrainingJob
from delta_operator.files import manifests
from delta_operator.files.documents import UnreadableFile
from delta_operator.files.manifests import BadInput, file_name
from delta_operator.importers.runs.files import run_files
from delta_operator.importers.runs.measured import Measured
from delta_operator.importers.runs.printing import job_text
from delta_operator.importers.runs.profiling import profiled
from delta_operator.importers.runs.streaming import UnreadableRun
from delta_operator.report.progress import Progress
from delta_operator.report.state import State, state_of
from delta_operator.report.status import spec_in_force

_USUAL_PORT_GBPS = 400


def profiled_text(
    job_file: str, runs: Sequence[str], name: str | None, port_gbps: int | None, progress: Progress
) -> tuple[str, list[str], str]:
    """The job's YAML, the warnings, and the measured step time beside the predicted one."""
    if job_file == "-" and "-" in runs:
        raise BadInput("standard input can be the job or the run, and not both")
    given = manifests.read([job_file]).manifests
    state = state_of(each.resource for each in given)
    job = _chosen(state, name, job_file)
    source = next(each.source for each in given if each.resource is job)
    measured = _measured(runs, job, progress)

    known_gbps = port_gbps or _port_gbps_of(job, state)
    if not known_gbps:
        assumed = f"each GPU's NIC is assumed to carry {_USUAL_PORT_GBPS} Gb/s; change it with --port-gbps"
        measured = replace(measured, warnings=[*measured.warnings, f"{assumed}, or put the fabric in the job's file"])
    speed = known_gbps or _USUAL_PORT_GBPS
    fabric = state.fabrics.get(job.spec.fabric)
    if fabric:
        fabric = fabric.model_copy(update={"spec": spec_in_force(fabric).model_copy(update={"port_gbps": speed})})
    try:
        result = profiled(job, measured, speed, fabric, progress.runner("Predicting"))
    except PlanningError as error:
        raise BadInput(f"{source.where()}: job {job.key}: {error}") from None
    return job_text(source.data, result), result.warnings, result.verdict


def _chosen(state: State, name: str | None, job_file: str) -> TrainingJob:
    if name is not None:
        return state.find(name)
    if not state.jobs:
        raise BadInput(f"{file_name(job_file)}: has no TrainingJob; `deltactl init` writes one")
    if len(state.jobs) > 1:
        raise BadInput(
            f"{file_name(job_file)}: has {len(state.jobs)} jobs; choose one, as with --job {state.jobs[0].key}"
        )
    return state.jobs[0]


def _measured(runs: Sequence[str], job: TrainingJob, progress: Progress) -> Measured:
    try:
        files = run_files(runs)
        with progress.reading(files.to_read) as advance:
            return files.measure(job, advance)
    except OSError as error:
        raise BadInput(f"{error.filename or runs[0]}: {error.strerror}") from None
    except UnreadableFile as error:
        at_fault = [error.file] if isinstance(error, UnreadableRun) and error.file else runs
        named = ", ".join(map(file_name, at_fault[:3])) + ", ..." * (len(at_fault) > 3)
        raise BadInput(f"{named}: {error}") from None


def _port_gbps_of(job: TrainingJob, state: State) -> int | None:
    if allocation := state.allocations.get(job.metadata.uid or ""):
        return allocation.port_gbps
    fabric = state.fabrics.get(job.spec.fabric)
    return spec_in_force(fabric).port_gbps if fabric else None
