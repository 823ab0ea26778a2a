"""`deltactl init` on scripts as people keep them: with other files, arguments, defaults and launchers."""

import os
import shlex
import subprocess

import pytest
import yaml

from tests.cli.running import deltactl

MODEL = (
    "--num-layers 24 --hidden-size 1024 --num-attention-heads 16 --seq-length 2048 --vocab-size 32000"
    " --micro-batch-size 1 --global-batch-size 512 --bf16"
)
TRAIN = f"pretrain_gpt.py {MODEL}"
WITH_TENSOR = f"torchrun --nnodes 2 --nproc_per_node 8 {TRAIN} --tensor-model-parallel-size $TP"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "repo" / "my runs" / "conf").mkdir(parents=True)
    return tmp_path / "repo" / "my runs"


def init(folder, script, flags=""):
    (folder / "train.sh").write_text(f"#!/bin/bash\n{script}\n")
    return deltactl("init", "--megatron-args", folder / "train.sh", *shlex.split(flags))


def spec_of(result):
    assert result.exit_code == 0, result.stderr
    return yaml.safe_load(result.stdout)["spec"]


def tensor_of(result):
    return spec_of(result)["parallelism"].get("tensor", 1)


def refusal(result):
    assert (result.exit_code, result.stdout) == (2, "")
    return result.stderr


@pytest.mark.parametrize(
    "lines",
    [
        'source "$(dirname "$0")/conf/split.sh"',
        '. "`dirname "$0"`/conf/split.sh"',
        "source conf/split.sh",
        'source "my runs/conf/split.sh"',
        'source "${BASH_SOURCE%/*}/conf/split.sh"',
        'HERE="$( cd -- "$( dirname -- "${BASH_SOURCE[0]}" )" &> /dev/null && pwd )"\nsource "$HERE/conf/split.sh"',
        'HERE=$(cd "$(dirname "$0")"; pwd -P); source "$HERE"/conf/split.sh',
        'ROOT=$(dirname "$(dirname "$(readlink -f "$0")")"); source "$ROOT/my runs/conf/split.sh"',
        'cd "$(dirname "$(realpath "$0")")/conf" || exit 1\n. ./split.sh',
        'NAME=${NAME:-split}; source "$SLURM_SUBMIT_DIR/conf/$NAME.sh"',
        "source conf/outer.sh 2",
        "cat > made.sh <<END\nTP=4\nEND\nsource made.sh",
    ],
)
def test_files_under_the_folder_are_followed(folder, lines):
    (folder / "conf" / "split.sh").write_bytes("TP=4\r\nreturn\r\nTP=8\r\n".encode("utf-16"))
    (folder / "conf" / "outer.sh").write_text(
        'source "$(dirname "${BASH_SOURCE[0]}")/split.sh"\nsource conf/outer.sh\nTP=$((TP * $1 / 2))'
    )
    result = init(folder, f"TP=1\n{lines}\n{WITH_TENSOR}")
    assert tensor_of(result) == 4
    assert "was not read" not in result.stderr


@pytest.mark.parametrize("name", ["../outside.sh", "{outside}", "link.sh", "pipe.sh", "conf", "absent.sh", "large.sh"])
def test_other_files_are_named_and_not_read(folder, name):
    outside = folder.parent / "outside.sh"
    outside.write_text("TP=4")
    (folder / "link.sh").symlink_to(outside)
    (folder / "large.sh").write_text("TP=4\n" + "#" * 300_000)
    os.mkfifo(folder / "pipe.sh")
    result = init(folder, f"TP=2\nsource {name.format(outside=outside)}\n{WITH_TENSOR}")
    assert tensor_of(result) == 2
    assert "was not read" in result.stderr


def test_a_file_whose_name_is_unknown_says_what_it_needs(folder):
    (folder / "conf" / "big.sh").write_text("TP=4")
    script = f"TP=2\nsource conf/$SIZE.sh\n{WITH_TENSOR}"
    assert "--env SIZE=VALUE" in init(folder, script).stderr
    assert tensor_of(init(folder, script, "--env SIZE=big")) == 4


def test_files_nest_only_so_deep(folder):
    for depth in range(30):
        (folder / f"{depth}.sh").write_text(f"source {depth + 1}.sh")
    assert "more than 16 levels deep" in refusal(init(folder, "source 0.sh"))


def test_a_script_that_is_started_sees_only_what_is_exported(folder):
    (folder / "inner.sh").write_text(f"TP=$((${{A:-1}} * ${{B:-1}} * ${{C:-1}} * $1))\n{WITH_TENSOR}")
    assert tensor_of(init(folder, "export A=2; B=64\nC=2 srun bash inner.sh 2")) == 8


@pytest.mark.parametrize(
    ("lines", "arguments"),
    [
        ("TP=$2", "1 4"),
        ("TP=${10}", "1 1 1 1 1 1 1 1 1 4"),
        ("TP=${2:-4}", "1"),
        ("TP=${1:?give a size}", "4"),
        ("shift 2; TP=$1", "1 2 4"),
        ("TP=$#", "a '' c d"),
        ('REST=("${@:2}"); TP=${REST[1]}', "1 2 4"),
        ('if [ $# -lt 1 ] || [ "$1" = -h ]; then exit 1; fi; TP=$1', "4"),
        ('case "${1,,}" in 7b) TP=1;; 70b) TP=4;; esac', "70B"),
        ('while [[ $# -gt 0 ]]; do case $1 in --tp) TP="$2"; shift 2;; *) shift;; esac; done', "-x --tp 4 y"),
        ("while (( $# )); do case $1 in --tp) TP=$2; break;; esac; shift; done", "-x --tp 4 --tp 8"),
        ('TP=1; for each in "$@"; do case $each in --tp=*) TP="${each#*=}";; esac; done', "--tp=4 x"),
        ('TP=1; for each; do export "$each"; done', "A=1 TP=4"),
        ('TP=1; while getopts "vt:" o; do case $o in t) TP=$OPTARG;; esac; done', "-v -t 4"),
        ("TP=4; while [ $# -gt 0 ]; do TP=$1; shift; done", ""),
        (r"TP=$(expr $1 \* 2)", "2"),
        ("set -- 4 8; TP=$1", "2"),
        ("if (( $1 > 8 )); then TP=4; else TP=1; fi", "16"),
    ],
)
def test_arguments_give_what_bash_gives(folder, lines, arguments):
    ours = ["bash", "-c", f"{lines}; echo $TP", "train.sh", *shlex.split(arguments)]
    assert subprocess.run(ours, capture_output=True, text=True, check=True).stdout == "4\n"
    assert tensor_of(init(folder, f"{lines}\n{WITH_TENSOR}", f"-- {arguments}")) == 4


def test_arguments_are_passed_on(folder):
    assert tensor_of(init(folder, f'TP=1\n{WITH_TENSOR} "$@"', "-- --tensor-model-parallel-size 4")) == 4


@pytest.mark.parametrize(
    ("lines", "advice"),
    [
        ("", "--env TP=VALUE"),
        ("TP=$((GPUS / $SPLIT))", "--env SPLIT=VALUE and --env GPUS=VALUE"),
        ("shift; TP=$1", "argument $2 after --"),
        ("case $SIZE in a) TP=2;; b) TP=4;; esac", "--env SIZE=VALUE"),
        ('if [ -z "$TP" ]; then echo "set TP"; exit 1; fi', "--env TP=VALUE"),
    ],
)
def test_an_unknown_value_names_what_would_settle_it(folder, lines, advice):
    assert advice in refusal(init(folder, f"{lines}\n{WITH_TENSOR}"))


@pytest.mark.parametrize(
    "lines",
    [
        'if [ -z "$TP" ]; then TP=4; fi',
        "if [[ -z ${TP+x} ]]; then export TP=4; fi",
        'if [[ -z "${TP:-}" ]]; then TP=4; fi',
        "if [[ ! -v TP ]]; then TP=4; fi",
        'if [ "x$TP" = x ]; then TP=4; fi',
        'if [ "$TP" == "" ]; then TP=4; fi',
        'if ! [ "$TP" ]; then TP=4; fi',
        "test -z $TP && TP=4",
        '[ -n "$TP" ] || TP=4',
        'if [ -n "$TP" ]; then T=$TP; else T=4; fi; TP=$T',
        'T=4; [ ! -z "$TP" ] && T=$TP; TP=$T',
        ': "${TP:=4}"',
    ],
)
def test_a_default_holds_with_a_warning_until_the_variable_is_given(folder, lines):
    result = init(folder, f"{lines}\n{WITH_TENSOR}")
    assert tensor_of(result) == 4
    assert "defaults hold: $TP" in result.stderr
    given = init(folder, f"{lines}\n{WITH_TENSOR}", "--env TP=2")
    assert tensor_of(given) == 2
    assert "$TP" not in given.stderr


def test_what_is_given_in_vain_is_named(folder):
    result = init(folder, f"TP=2\n{WITH_TENSOR}", "--env TP=4 -- 8")
    assert tensor_of(result) == 2
    assert "--env TP has no effect" in result.stderr
    assert "after -- have no effect" in result.stderr


@pytest.mark.parametrize(
    "form",
    [
        'site-launch --queue big -c "{}"',
        'python submit.py --command="cd /work && {} 2>&1 | tee log"',
        "ssh node1 '{}'",
        'CMD="{}"; sbatch --wrap "$CMD"',
        'docker run --rm image /bin/bash -eo pipefail -c "{}"',
        "srun bash <<END\n{}\nEND",
        "CMD=$(cat <<END\n{}\nEND\n)\n$CMD",
    ],
)
def test_a_command_is_found_in_a_string(folder, form):
    command = WITH_TENSOR.replace("$TP", "4")
    result = init(folder, form.format(command))
    assert result.stdout == init(folder, command).stdout


@pytest.mark.parametrize(
    ("directives", "launcher", "expected"),
    [
        ("--nodes=4 --gres=gpu:a100:4", "srun python", (16, 4, "A100")),
        ("-N4 # not -N 2\n#SBATCH --gres=nvme:1,gpu:8 -C 'h200&ib'", "srun python", (32, 8, "H200")),
        ("--nodes 4-4 --gpus-per-node=b200:8", "srun python", (32, 8, "B200")),
        ("--nodes=4 --gpus=a100:16", "srun python", (16, 4, "A100")),
        ("--nodes=4 --ntasks-per-node=8", "srun python", (32, 8, "H100")),
        ("--nodes=4 --ntasks-per-node=4 --gres=gpu:8", "srun python", (16, 4, "H100")),
        ("--ntasks=32 --ntasks-per-node=4 --gpus-per-task=1", "srun python", (32, 4, "H100")),
        ("--nodes=4 --gres=gpu:8", "srun -N 2 python", (16, 8, "H100")),
        ("--nodes=4 --ntasks-per-node=1 --gpus-per-task=8", "srun torchrun --nproc-per-node gpu", (32, 8, "H100")),
        ("--nodes=2", "torchrun --nproc-per-node 8 --nnodes $(scontrol show hostnames | wc -l)", (16, 8, "H100")),
        ("", "srun --nodes=2 --ntasks-per-node=8 python", (16, 8, "H100")),
        ("", "torchrun --nnodes 4:4 --nproc-per-node 8", (32, 8, "H100")),
        ("", "export PET_NNODES=4; torchrun --nproc-per-node 8", (32, 8, "H100")),
        ("", "PET_NNODES=4 torchrun --nproc-per-node 8", (32, 8, "H100")),
        ("", "python -m torch.distributed.launch --nnodes=2 --nproc_per_node=4", (8, 4, "H100")),
        ("", "deepspeed --num_nodes 2 --num_gpus 8", (16, 8, "H100")),
        ("", "deepspeed --num_gpus=8", (8, 8, "H100")),
        ("", "mpirun -np 32 -npernode 8 python", (32, 8, "H100")),
        ("", "mpirun -np 32 python", (32, None, "H100")),
        ("--gpus=32", "srun python", (32, None, "H100")),
        ("", "mpirun -n 32 --map-by ppr:4:node python", (32, 4, "H100")),
        ("", "accelerate launch --num_machines 2 --num_processes 16", (16, 8, "H100")),
    ],
)
def test_the_size_is_read_from_slurm_and_launchers(folder, directives, launcher, expected):
    result = init(folder, f"#SBATCH {directives}\n{launcher} {TRAIN}")
    spec = spec_of(result)
    assert (spec["gpus"], spec.get("gpusPerPod"), spec["model"]["gpu"]) == expected
    assert "--n" not in result.stderr


@pytest.mark.parametrize(
    "start",
    [
        "torchrun --nnodes 2:4 --nproc-per-node 8",
        "#SBATCH --nodes=2-4 --gres=gpu:8\nsrun python",
        "#SBATCH --nodes=2 --gres=gpu:8\nsrun -N $N python",
        "#SBATCH --nodes=2 --ntasks-per-node=1\nsrun python",
        "deepspeed --hostfile hosts --num_gpus 8",
    ],
)
def test_a_size_that_is_not_settled_is_asked_for(folder, start):
    assert "give --gpus" in refusal(init(folder, f"{start} {TRAIN}"))


@pytest.mark.parametrize("lines", ["sbatch -N 4 job.slurm", "sbatch -N 4 <<END\n{}\nEND"])
def test_a_script_may_submit_another(folder, lines):
    submitted = f"#SBATCH --nodes=2 --gres=gpu:4\nsrun python {TRAIN}"
    (folder / "job.slurm").write_text(submitted)
    assert spec_of(init(folder, lines.format(submitted)))["gpus"] == 16


def test_env_stands_for_options_of_sbatch(folder):
    script = f"#SBATCH --nodes=2 --gres=gpu:8\nsrun python {TRAIN}"
    assert spec_of(init(folder, script, "--env SLURM_NNODES=4"))["gpus"] == 32


@pytest.mark.parametrize("start", ["cat <<END > $JSON", 'cat > "$JSON" <<-END', "tee $JSON <<END"])
def test_a_written_file_is_read_in_place_of_a_stale_one(folder, start):
    (folder / "ds.json").write_text('{"zero_optimization": {"stage": 0}}')
    text = '{\n  "zero_optimization": {\n    "stage":\n    $STAGE\n  }\n}'
    command = f"deepspeed --num_gpus 8 {TRAIN} --deepspeed --deepspeed_config $JSON --no-pipeline-parallel"
    result = init(folder, f"JSON=./ds.json; STAGE=3\n{start}\n{text}\nEND\n{command}")
    assert spec_of(result)["parallelism"]["shard"] == 8
