"""The nodes and GPUs that a script asks Slurm for."""

import re
from collections.abc import Iterable, Mapping

from delta_operator.importers.shell.parsing import sbatch_words
from delta_operator.importers.shell.words import is_known, unknown_from

_SHORT = {"-N": "--nodes", "-n": "--ntasks", "-G": "--gpus", "-C": "--constraint"}
_SYNONYMS = {"--tasks-per-node": "--ntasks-per-node", "--tres-per-node": "--gres"}
_VARIABLES = {
    "SLURM_NNODES": "--nodes",
    "SLURM_JOB_NUM_NODES": "--nodes",
    "SLURM_GPUS_PER_NODE": "--gpus-per-node",
    "SLURM_GPUS_ON_NODE": "--gpus-per-node",
    "SLURM_NTASKS": "--ntasks",
}
_GPU_OPTIONS = ("--gres", "--gpus-per-node", "--gpus", "--gpus-per-task")
_READ = {*_SHORT.values(), *_SYNONYMS.values(), *_GPU_OPTIONS}
_GPU_NAME = re.compile(r"(?<![a-z])(gh|gb|mi|[abhlpv])[0-9]{2,4}", re.IGNORECASE)


def requested(text: str, environment: Mapping[str, str]) -> dict[str, str]:
    """The options of the #SBATCH lines. Slurm's variables in --env stand for options on sbatch's command line."""
    options = options_in(sbatch_words(text))
    return options | {option: environment[name] for name, option in _VARIABLES.items() if name in environment}


def options_in(words: Iterable[str]) -> dict[str, str]:
    """The options of sbatch or srun that bear on the job's size, by their long names."""
    options = {}
    remaining = iter(words)
    for word in remaining:
        name, _, value = word.partition("=")
        if word[:2] in _SHORT:
            name = _SHORT[word[:2]]
            value = word[2:].removeprefix("=")
        name = _SYNONYMS.get(name, name)
        if name in _READ:
            options[name] = value or next(remaining, "")
    return options


def variables(options: Mapping[str, str]) -> dict[str, str]:
    """What Slurm would tell the script, where the options settle it. A value is unknown if its option's is."""
    tasks = options.get("--ntasks")
    tasks_per_node = options.get("--ntasks-per-node")
    gpus = _gpu_count(options.get("--gpus"))
    gpus_per_task = _gpu_count(options.get("--gpus-per-task"))
    per_node = _gpu_count(options.get("--gpus-per-node")) or _gpu_count(_gpu_resource(options))
    per_node = per_node or _product(gpus_per_task, tasks_per_node)
    gpus = gpus or _product(gpus_per_task, tasks)
    nodes = one_count(options.get("--nodes", "")) or quotient(tasks, tasks_per_node) or quotient(gpus, per_node)
    per_node = per_node or quotient(gpus, nodes)
    tasks = tasks or _product(nodes, tasks_per_node)
    found = {
        "SLURM_NNODES": nodes,
        "SLURM_JOB_NUM_NODES": nodes,
        "SLURM_GPUS_PER_NODE": per_node,
        "SLURM_GPUS_ON_NODE": per_node,
        "SLURM_GPUS": gpus,
        "SLURM_NTASKS": tasks,
        "SLURM_NPROCS": tasks,
        "SLURM_NTASKS_PER_NODE": tasks_per_node or quotient(tasks, nodes),
    }
    return {name: value for name, value in found.items() if value}


def gpu_type(options: Mapping[str, str]) -> str | None:
    """The type in a request such as gpu:a100:4, or else a constraint that names one kind of GPU."""
    for request in (_gpu_resource(options), *(options.get(name) for name in _GPU_OPTIONS[1:])):
        kind = (request or "").partition(":")[0]
        if kind and is_known(kind) and not kind.isdigit():
            return kind
    features = re.split(r"[&|,\[\]()]", options.get("--constraint", ""))
    named = [feature for feature in features if _GPU_NAME.search(feature) and is_known(feature)]
    return named[0] if len(named) == 1 else None


def one_count(text: str) -> str:
    """A range whose ends are equal, such as Slurm's 4-4 or torchrun's 4:4, as one number."""
    return re.sub(r"^([0-9]+)[-:]\1$", r"\1", text)


def _gpu_resource(options: Mapping[str, str]) -> str | None:
    """What follows `gpu` in a list such as gpu:a100:4,nvme:1. A bare request is for one."""
    for resource in options.get("--gres", "").split(","):
        name, _, request = resource.removeprefix("gres/").removeprefix("gres:").replace("=", ":").partition(":")
        if name == "gpu":
            return request or "1"
    return None


def _gpu_count(request: str | None) -> str | None:
    if not request:
        return None
    count = request.rpartition(":")[2]
    return count if count.isdigit() or ":" in request or not is_known(count) else "1"


def _product(one: str | None, other: str | None) -> str | None:
    if not (one and other):
        return None
    return str(int(one) * int(other)) if _are_counts(one, other) else unknown_from(one, other)


def quotient(whole: str | None, part: str | None) -> str | None:
    """None if either is absent, or they do not divide."""
    if not (whole and part):
        return None
    if not _are_counts(whole, part):
        return unknown_from(whole, part)
    return None if int(whole) % int(part) else str(int(whole) // int(part))


def _are_counts(*texts: str) -> bool:
    return all(re.fullmatch(r"[1-9][0-9]{0,8}", text) for text in texts)
