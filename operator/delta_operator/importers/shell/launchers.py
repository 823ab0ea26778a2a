"""How many processes a command starts, whichever launcher starts them."""

import posixpath
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

from delta_operator.importers.shell import slurm
from delta_operator.importers.shell.words import UNKNOWN, is_known, options_of

NODES = "--nnodes"
PER_NODE = "--nproc-per-node"
PROCESSES = "--world-size"

_NODES = (NODES, "--num-nodes", "--num-machines")
_PER_NODE = (PER_NODE, "--nproc", "--num-gpus")
_MPI = ("mpirun", "mpiexec", "mpiexec.hydra", "horovodrun")
_MPI_TOTAL = ("-np", "--np", "-n", "--n")
_MPI_PER_NODE = ("-npernode", "--npernode", "-N", "-ppn", "--ppn", "-perhost")
_STARTS_OTHERS = re.compile(r"torchrun|torch\.distributed\.(run|launch)|deepspeed|accelerate")


def size_of(launcher: Sequence[str], requested: Mapping[str, str]) -> dict[str, list[str]]:
    """The size in torchrun's two options, or else as Megatron's count of processes. What is not said is left out.

    `launcher` is the words before the training program, and `requested` the options of the #SBATCH lines.
    """
    programs = [posixpath.basename(word) for word in launcher]
    options = options_of(launcher)
    environment = dict(word.split("=", 1) for word in launcher if word.startswith("PET_") and "=" in word)
    allocation = slurm.variables(slurm_options(launcher, requested))
    nodes = _first(options, _NODES)
    per_node = _first(options, _PER_NODE)
    processes = _first(options, ["--num-processes"])
    if per_node is not None or any(map(_STARTS_OTHERS.fullmatch, programs)):
        nodes = nodes or environment.get("PET_NNODES")
        per_node = per_node or environment.get("PET_NPROC_PER_NODE")
        if per_node in (None, "gpu", "auto"):
            per_node = allocation.get("SLURM_GPUS_PER_NODE", per_node)
        if "deepspeed" in programs and "--hostfile" in options:
            nodes = nodes or allocation.get("SLURM_NNODES", UNKNOWN)
        if per_node and not processes:
            nodes = nodes or allocation.get("SLURM_NNODES", "1")
    elif not set(_MPI).isdisjoint(programs):
        processes = _after(launcher, _MPI_TOTAL) or allocation.get("SLURM_NTASKS")
        mapped = re.search(r"ppr:([^:\s]+):node", " ".join(launcher))
        per_node = _after(launcher, _MPI_PER_NODE) or (mapped[1] if mapped else None)
    elif allocation.get("SLURM_NTASKS_PER_NODE") != "1":
        # Each task is a rank. With one task on a node, something that is not seen here starts the ranks.
        per_node = allocation.get("SLURM_NTASKS_PER_NODE")
        processes = allocation.get("SLURM_NTASKS") or allocation.get("SLURM_GPUS")
    if not processes:
        nodes = nodes or allocation.get("SLURM_NNODES")
    if not (processes and nodes):
        per_node = per_node or allocation.get("SLURM_GPUS_PER_NODE")
    return _as_options(nodes and slurm.one_count(nodes), per_node, processes, allocation.get("SLURM_NNODES"))


def is_launcher_word(word: str) -> bool:
    """Whether a word is a launcher's option, in a command whose training program cannot be told."""
    name = word.partition("=")[0].replace("_", "-")
    is_size = name in (*_NODES, *_PER_NODE, *_MPI_TOTAL, *_MPI_PER_NODE, "--num-processes", "--node-rank", "srun")
    return is_size or name.startswith(("--master-", "--rdzv-", "--ntasks", "--nodes", "--gpus", "--gres"))


def slurm_options(launcher: Sequence[str], requested: Mapping[str, str]) -> dict[str, str]:
    """Those of the #SBATCH lines, under those of the srun or sbatch that starts the command."""
    programs = [posixpath.basename(word) for word in launcher]
    start = next((index for index, name in enumerate(programs) if name in ("srun", "sbatch", "salloc")), len(launcher))
    later = (index for index in range(start, len(launcher)) if programs[index] in _MPI or "python" in programs[index])
    own = slurm.options_in(launcher[start : next(later, None)])
    stale = "--ntasks" if "--nodes" in own or "--ntasks-per-node" in own else None
    return {name: value for name, value in requested.items() if name != stale} | own


def _as_options(
    nodes: str | None, per_node: str | None, processes: str | None, allocated_nodes: str | None
) -> dict[str, list[str]]:
    if processes and not (nodes and per_node):
        part = nodes or per_node or allocated_nodes
        other = slurm.quotient(processes, part)
        if not other or not is_known(part or ""):
            return {PROCESSES: [processes]}
        nodes = other if per_node else part
        per_node = per_node or other
    if per_node and not nodes:
        return {}
    return {name: [value] for name, value in ((NODES, nodes), (PER_NODE, per_node)) if value}


def _first(options: Mapping[str, list[str]], names: Sequence[str]) -> str | None:
    return next((options[name][0] for name in names if options.get(name)), None)


def _after(words: Sequence[str], names: Sequence[str]) -> str | None:
    return next((value for name, value in pairwise(words) if name in names), None)
