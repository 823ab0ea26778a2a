"""The largest jobs, through the whole `deltactl plan` with its default solver, in the release and in the work tree."""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from benchmarks.released import CURRENT, Run, Version, released
from benchmarks.targets import Row, at_most, report

GPUS = 100_000
GPUS_PER_BLOCK = 72
GPUS_PER_STAGE = 8
MICRO_BATCHES = 4096
MOST_SECONDS = 30
MOST_MEBIBYTES = 2048
BASELINES = ("propalloc", "sqrtalloc", "iterhalve")

Json = dict[str, Any]


class Packed(NamedTuple):
    """Replica after replica fills the blocks. The last block is not full, so no two replicas play the same part."""

    title: str
    stages: int = 16
    chunks: int = 1
    spec: Json = {}  # noqa: RUF012
    """Further fields of the job."""
    profile: Json = {}  # noqa: RUF012
    stage: Json = {}  # noqa: RUF012
    rate_control: bool = False

    def documents(self) -> list[Json]:
        replicas = GPUS // (self.stages * GPUS_PER_STAGE)
        slots = [f"b{gpu // GPUS_PER_BLOCK}" for gpu in range(0, GPUS, GPUS_PER_STAGE)]
        placement = [slots[replica * self.stages :][: self.stages] for replica in range(replicas)]
        fabric = {
            "portGbps": 400,
            "rateControl": self.rate_control,
            "blocks": [
                {"name": name, "gpus": GPUS_PER_BLOCK, "ports": GPUS_PER_BLOCK} for name in dict.fromkeys(slots)
            ],
            "switches": [{"name": f"ocs{index}", "driver": "Mock"} for index in range(GPUS_PER_BLOCK)],
        }
        job: Json = {
            "fabric": "main",
            "gpus": replicas * self.stages * GPUS_PER_STAGE,
            "parallelism": {"tensor": GPUS_PER_STAGE, "pipeline": self.stages, "virtualPipeline": self.chunks},
            "microBatches": MICRO_BATCHES,
            "placement": {"replicas": [{"blocks": blocks} for blocks in placement]},
            **self.spec,
        }
        if "model" not in job:
            stage = {"forward": "70ms", "backward": "140ms", "gradientSize": "11Gi", "optimizer": "20ms", **self.stage}
            job["profile"] = {"activationSize": "32Mi", "stages": [stage], **self.profile}
        return [_resource("OCSFabric", "main", fabric), _resource("TrainingJob", "packed", job)]


_MODEL = {"model": {"preset": "megatron-462b", "sequenceLength": 4096}}

CASES = {
    "plain": Packed("16 stages"),
    "8-stages": Packed("8 stages", stages=8),
    "32-stages": Packed("32 stages", stages=32),
    "interleaved": Packed("16 stages of 2 chunks", chunks=2),
    "tied": Packed("16 stages, tied embeddings", profile={"tiedEmbeddingSize": "600Mi"}),
    "distributed": Packed("16 stages, distributed optimizer", stage={"parameterSize": "5Gi"}),
    "both-ways": Packed("16 stages, rings both ways", spec={"ring": "BothWays"}),
    "overlapped": Packed(
        "16 stages, overlapped syncs and gathers",
        spec={"overlapGradientSync": True, "overlapParameterGather": True},
        stage={"parameterSize": "5Gi"},
    ),
    "model": Packed("16 stages, a model", spec=_MODEL),
    "model-interleaved": Packed("16 stages of 2 chunks, a model", chunks=2, spec=_MODEL),
    "rates": Packed("16 stages, rate control", rate_control=True),
    "model-rates": Packed("16 stages, a model, rate control", spec=_MODEL, rate_control=True),
}


def _resource(kind: str, name: str, spec: Json) -> Json:
    return {"apiVersion": "delta-ocs.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec}


def planned(version: Version, case: Packed, *flags: str) -> Run:
    with TemporaryDirectory() as folder:
        path = Path(folder, "input.yaml")
        path.write_text("\n---\n".join(map(json.dumps, case.documents())))
        return version.run([*version.deltactl, "plan", str(path), *flags])


def _guaranteed(run: Run) -> Json | None:
    """The topology in the output of `-o json`, if the job was admitted."""
    return _job_status(run).get("guaranteed")


def _job_status(run: Run) -> Json:
    listed, _ = json.JSONDecoder().raw_decode(run.output[run.output.index("{") :])
    status: Json = next(each["status"] for each in listed["items"] if each["kind"] == "TrainingJob")
    return status


def _outcome(run: Run) -> str:
    if run.exit_code not in (0, 1):
        return "cannot read the job"
    if topology := _guaranteed(run):
        return f"planned in {run.seconds:.1f} s, {topology['iterationSeconds']:.3f} s an iteration"
    return f"refused after {run.seconds:.1f} s ({run.cpu_seconds:.1f} s of CPU)"


def rows(case: Packed, *, with_baselines: bool) -> Iterator[Row]:
    before = f"released: {_outcome(planned(released(), case, '-o', 'json'))}"
    run = planned(CURRENT, case, "-o", "json")
    topology = _guaranteed(run) if run.exit_code == 0 else None
    if topology is None:
        yield Row(case.title, _outcome(run), "planned", False, before)
        return
    yield at_most(f"{case.title}: time", run.seconds, MOST_SECONDS, " s", f"{run.cpu_seconds:.1f} s of CPU; {before}")
    admitted = next(each for each in _job_status(run)["conditions"] if each["type"] == "Admitted")
    note = f"{topology['iterationSeconds']:.3f} s an iteration on {topology['ports']:,} ports. {admitted['message']}"
    yield at_most(f"{case.title}: memory", run.megabytes * 1e6 / 2**20, MOST_MEBIBYTES, " MiB", note)
    if with_baselines:
        others = [_guaranteed(planned(CURRENT, case, "-o", "json", f"--algorithm={name}")) for name in BASELINES]
        best = min(each["iterationSeconds"] for each in others if each)
        ratio = round(topology["iterationSeconds"] / best, 9)
        yield at_most(f"{case.title}: iteration against the best baseline's", ratio, 1, "×", f"{best:.3f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--baselines", action="store_true", help="also plan each job with the three baselines")
    options = parser.parse_args()
    report(row for name in options.only for row in rows(CASES[name], with_baselines=options.baselines))


if __name__ == "__main__":
    main()
