"""`deltactl init --megatron-args`: what is read of a script, and what its arguments mean."""

import pytest

from tests.cli.test_init import init, planned, refusal, spec_of

FLAG = "--megatron-args -"
MODEL = "--num-layers 24 --hidden-size 1024 --num-attention-heads 16 --seq-length 2048 --global-batch-size 64"
SCRIPT = """\
#!/bin/bash
#SBATCH --job-name=it's --nodes=4
set -euo pipefail
export GPUS_PER_NODE=${GPUS_PER_NODE:-8}   # per node
TP=2; PP="$((TP * 2))"
DIR=$(dirname "$(readlink -f "$0")")
usage() { echo "--num-layers 1"; exit 1; }
[ -d "$DIR" ] || usage
cat > "$DIR/notes" <<'END'
don't: --hidden-size 1
END
MODEL=(
    --num-layers 24      # it's (still) small
    # --num-layers 48
    --hidden-size=1024 --num-attention-heads 16
    "--seq-length 2048" --swiglu
)
if [ -z "$1" ]; then
    MODEL+=(--mock-data --vocab-size 32000)
else
    MODEL+=(--data-path "$1" --vocab-size 32000)
fi
SPLIT="--tensor-model-parallel-size $TP \\
       --pipeline-model-parallel-size ${PP} --num-layers-per-virtual-pipeline-stage 2"
torchrun --nproc_per_node $GPUS_PER_NODE --nnodes "$SLURM_NNODES" pretrain_gpt.py \\
    ${MODEL[@]} $SPLIT \\
    --wandb-exp-name "was --num-layers 12" \\
    --micro-batch-size 2 --global-batch-size 128 --overlap-grad-reduce "$@" 2>&1 | tee "$DIR/log"
"""


def with_tensor(lines):
    return f"{lines}\npython pretrain_gpt.py {MODEL} --tensor-model-parallel-size $TP\n"


def test_a_launch_script_gives_a_job_that_plans():
    spec = spec_of(FLAG, SCRIPT)
    assert (spec["gpus"], spec["gpusPerPod"], spec["microBatches"], spec["overlapGradientSync"]) == (32, 8, 16, True)
    assert spec["parallelism"] == {"tensor": 2, "pipeline": 4, "virtualPipeline": 3}
    assert spec["model"] == {
        "layers": 24,
        "hiddenSize": 1024,
        "attentionHeads": 16,
        "vocabularySize": 32000,
        "gatedFfn": True,
        "tiedEmbeddings": True,
        "sequenceLength": 2048,
        "microBatchSize": 2,
        "gpu": "H100",
        "sequenceParallel": False,
        "distributedOptimizer": False,
    }
    assert planned(init(FLAG, SCRIPT), block_gpus=8)["phase"] == "Ready"


def test_what_follows_from_a_flag_is_worked_out_again():
    spec = spec_of(f"{FLAG} --pipeline 2 --gpus 16", SCRIPT)
    assert (spec["parallelism"]["virtualPipeline"], spec["microBatches"]) == (6, 16)
    assert "virtualPipeline" not in spec_of(f"{FLAG} --pipeline 1", SCRIPT)["parallelism"]


@pytest.mark.parametrize(
    "saved",
    [
        SCRIPT.replace("\n", "\r\n").encode("utf-16"),
        SCRIPT.replace(" \\\n", " \\ \n"),
        SCRIPT.replace("py \\", "py \\ # --fp16"),
    ],
    ids=len,
)
def test_scripts_as_people_save_them(saved):
    assert init(FLAG, saved) == init(FLAG, SCRIPT)


@pytest.mark.parametrize(
    "text",
    [
        MODEL.replace(" --", "\n--"),
        MODEL.replace(" ", "\n"),
        str(MODEL.split()).replace("'", '"'),
        f"ARGS='{MODEL}'",
        f'CMD="python pretrain_gpt.py {MODEL}"\necho $CMD --swiglu\neval $CMD',
        f'srun bash -c "L=24; python pretrain_gpt.py {MODEL} --num-layers \\$L"',
        f'main() {{ python pretrain_gpt.py "$@"; }}\nmain {MODEL}',
        f"if [ $RANK = 0 ]; then python a.py {MODEL} --log-interval 1; else python a.py {MODEL}; fi",
    ],
)
def test_forms_of_an_argument_list(text):
    assert init(f"{FLAG} --gpus 8", text) == init(f"{FLAG} --gpus 8", MODEL)


@pytest.mark.parametrize(
    "lines",
    [
        "TP=2\nTP='4'",
        "TP=${1:-4}",
        "A=4; TP=${A:-2}",
        'A=""; TP=${A:-${B:-4}}',
        ": ${TP:=4}",
        "A=(2 4); TP=${A[1]}",
        "A=9; TP=$(( ($A - 1) / 2 ))",
        "TP=1; let TP+=1; ((TP = TP * 2))",
        "S=7B; if [[ $S == 1* ]]; then TP=1; elif [ $S = 7B ]; then TP=4; else TP=8; fi",
        "S=b; case $S in a) TP=1;; b|c) TP=4;; *) exit 1;; esac",
        "N=3; TP=1; [ $N -gt 2 ] && TP=4",
        "if [ -f x ]; then TP=4; else TP=4; fi",
        "if [ -f x ]; then TP=4; else TP=2; exit 1; fi",
        "TP=4; (TP=2); TP=8 env",
        "TP=4; unused() { TP=2; }; used() { local TP=8; }; used",
        "f() { TP=4; return; TP=2; }; f",
        'A=4; B="$A \\\n  ${A}"; C=($B); TP=${C[1]}',
        "DATA=<Specify path>/data\nA=; B=4; TP=$A$B; OUT=$DATA/$B.out",
        "eval $(setup) $MORE; TP=4",
    ],
)
def test_assignments_are_resolved(lines):
    assert spec_of(f"{FLAG} --gpus 8", with_tensor(lines))["parallelism"]["tensor"] == 4


@pytest.mark.parametrize(
    "lines",
    [
        "",
        "TP=$1",
        "TP=$(nproc)",
        "TP=`nproc`; TP=${TP:-4}",
        "TP=1$(nproc)",
        "TP=$((8 / 0))",
        "TP=$((9 ** 9 ** 9))",
        "TP=$((N * 2))",
        "TP=four",
        "if [ -f x ]; then TP=2; else TP=4; fi",
        'TP=2; [ "$BIG" = 1 ] && TP=4',
        "case $1 in a) TP=2;; b) TP=4;; esac",
        "TP=1; for TP in 2 4; do :; done",
        "TP=1; while true; do ((TP++)); done",
        "TP=1; read TP",
        "f() { if [ -f x ]; then TP=2; return; fi; TP=4; }; f",
    ],
)
def test_what_cannot_be_known_is_asked_for(lines, monkeypatch):
    monkeypatch.setenv("TP", "2")
    (line,) = refusal(f"{FLAG} --gpus 8", with_tensor(lines)).splitlines()
    assert "--tensor-model-parallel-size" in line
    assert line.endswith("give --tensor")
    assert spec_of(f"{FLAG} --gpus 8 --tensor 8", with_tensor(lines))["parallelism"]["tensor"] == 8


def test_a_switch_in_an_undecided_branch_is_asked_for():
    script = f'A="{MODEL}"\nif [ -n "$SP" ]; then A="$A --sequence-parallel"; fi\npython pretrain_gpt.py $A'
    assert "give --set model.sequenceParallel=" in refusal(f"{FLAG} --gpus 8", script)
    assert spec_of(f"{FLAG} --gpus 8 --set model.sequenceParallel=true", script)["model"]["sequenceParallel"]


@pytest.mark.parametrize("before", ["", "--bf16"])
def test_arguments_from_elsewhere_may_hold_the_parallel_sizes(before):
    script = f"source split.sh\npython pretrain_gpt.py {MODEL} {before} $SPLIT"
    assert "give --pipeline" in refusal(f"{FLAG} --gpus 8", script)
    assert "settings from elsewhere" in init(f"{FLAG} --gpus 8 --tensor 1 --pipeline 2", script)


def test_an_unknown_number_of_optimizer_instances_is_asked_for():
    script = f"{MODEL} --use-distributed-optimizer --num-distributed-optimizer-instances"
    assert "give --set model.optimizerInstances=" in refusal(f"{FLAG} --gpus 8", f"{script} $N")
    assert spec_of(f"{FLAG} --gpus 8 --set model.optimizerInstances=4", f"{script} $N") == spec_of(
        f"{FLAG} --gpus 8", f"{script} 4"
    )


@pytest.mark.parametrize("argument", ["--overlap-param-gather", "--num-distributed-optimizer-instances 2"])
def test_what_needs_a_distributed_optimizer_is_left_out_with_a_remark(argument):
    assert spec_of(f"{FLAG} --gpus 8", f"{MODEL} {argument}") == spec_of(f"{FLAG} --gpus 8", MODEL)
    assert f"{argument.split()[0]} is left out" in init(f"{FLAG} --gpus 8", f"{MODEL} {argument}")


def test_nothing_is_executed(tmp_path):
    mark = tmp_path / "ran"
    init(f"{FLAG} --gpus 8", with_tensor(f"TP=1; touch {mark}; A=$(touch {mark})`touch {mark}`; eval 'echo > {mark}'"))
    assert not mark.exists()


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("--num-query-groups 4", {"keyValueHeads": None}),
        ("--group-query-attention --num-query-groups 4 --kv-channels 32", {"keyValueHeads": 4, "headSize": 32}),
        ("--untie-embeddings-and-output-weights", {"tiedEmbeddings": False}),
        ("--fp8-format hybrid --recompute-granularity full", {"precision": "FP8", "recompute": True}),
        ("--use-distributed-optimizer", {"distributedOptimizer": True, "overlapParameterGather": None}),
        (
            "--use-distributed-optimizer --overlap-grad-reduce --overlap-param-gather",
            {"overlapGradientSync": True, "overlapParameterGather": True, "optimizerInstances": None},
        ),
        ("--use-distributed-optimizer --num-distributed-optimizer-instances 1", {"optimizerInstances": None}),
        ("--use-distributed-optimizer --num-distributed-optimizer-instances 2", {"optimizerInstances": 2}),
        ("--fp16", {"gradientPrecision": "BF16"}),
        ("--fp16 --accumulate-allreduce-grads-in-fp32", {"gradientPrecision": "FP32"}),
        ("--multi-latent-attention --kv-lora-rank 512", {"keyValueRank": 512, "rotaryHeadSize": 64}),
        (
            "--num-experts 8 --moe-ffn-hidden-size 256 --moe-shared-expert-intermediate-size 512"
            " --moe-layer-freq '([0]*3+[1]*21)'",
            {"experts": 8, "sharedExperts": 2, "denseLayers": 3},
        ),
        ("--num-experts 8 --moe-layer-freq 1", {"denseLayers": None, "expertLayerInterval": None}),
        ("--num-experts 8 --moe-layer-freq 10", {"denseLayers": None, "expertLayerInterval": 10}),
        ("--num-experts 8 --moe-layer-freq '[1,0]*12'", {"denseLayers": None, "expertLayerInterval": 2}),
        ("--num-experts 8 --moe-layer-freq '([0]+[1])*12'", {"denseLayers": 1, "expertLayerInterval": 2}),
        ("--num-experts 8 --moe-layer-freq '[0]*3+[1, 0, 0]*7'", {"denseLayers": 3, "expertLayerInterval": 3}),
        ("--num-experts 8 --moe-layer-freq '[1]+[0]*23'", {"denseLayers": None, "expertLayerInterval": 24}),
        ("--num-experts 8 --moe-layer-freq '[0]*24'", {"denseLayers": 24, "expertLayerInterval": None}),
        ("--decoder-last-pipeline-num-layers 3", {"layersPerStage": [7, 7, 7, 3]}),
        (
            "--num-layers 22 --account-for-embedding-in-pipeline-split --account-for-loss-in-pipeline-split"
            " --num-layers-per-virtual-pipeline-stage 2",
            {"layersPerStage": [5, 6, 6, 5], "virtualPipeline": 3},
        ),
        (
            "--pipeline-model-parallel-layout 'Et*2|(tttt|)*5,t|t,L'",
            {"layersPerStage": [6, 8, 5, 5], "virtualPipeline": 2},
        ),
        (
            "--num-virtual-stages-per-pipeline-rank 2 --microbatch-group-size-per-virtual-pipeline-stage 8",
            {"virtualPipeline": 2, "microBatchGroupSize": 8},
        ),
        ("--context-parallel-size 2 --use-tp-pp-dp-mapping", {"microBatches": 64, "rankOrder": "tp-pp-dp"}),
    ],
)
def test_arguments_map_to_fields(arguments, expected):
    spec = spec_of(f"{FLAG} --gpus 8 --pipeline 4", f"{MODEL} {arguments}")
    fields = spec | spec["parallelism"] | spec["model"]
    assert {name: fields.get(name) for name in expected} == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{MODEL} --hybrid-override-pattern M*M-", "cannot count"),
        (f"python pretrain_t5.py {MODEL}", "cannot count"),
        (f"{MODEL} --num-experts 8 --moe-layer-freq '[1,1,0]*8'", "cannot count --moe-layer-freq"),
        (f"{MODEL} --num-experts 8 --moe-layer-freq '[1]*23+[0]'", "layer 23 (from 0) breaks that"),
        (f"{MODEL} --num-experts 8 --moe-layer-freq '[1,0]*3'", "lists 6 layers, and --num-layers is 24"),
        (f"{MODEL} --num-experts 8 --moe-layer-freq '[2]*24'", "cannot read --moe-layer-freq"),
        (f"{MODEL} --num-experts 8 --moe-layer-freq 0", "--moe-layer-freq must be a whole number above 0"),
        (f"{MODEL} --num-experts 8 --moe-layer-freq $(cat f)", "--moe-layer-freq is set by a command"),
        (f"{MODEL} --tokenizer-type HuggingFaceTokenizer", "give --vocabulary-size"),
        (f"{MODEL} --num-layers-per-virtual-pipeline-stage 5", "give --virtual-pipeline"),
        (f"{MODEL} --global-batch-size 3", "give --micro-batches"),
        (f"{MODEL} \u2013swiglu", "typographic"),
        (f"{MODEL}\n--name 'x", ":2: the ' is never closed"),
        (f"if true; then python a.py {MODEL}", "ends early"),
        ("A=x\n" + "A=$A$A\n" * 40, "expands to more than"),
        ("f() { f; }; f", "calls itself"),
        (f"A=\x1b[1m8\n{MODEL}", ":1: not text: holds the control character U+001B"),
        ("#" * 300_000, "limit of 256 KiB"),
    ],
    ids=lambda text: text[-30:],
)
def test_bad_scripts_are_refused(text, cause):
    assert cause in refusal(f"{FLAG} --gpus 8 --pipeline 4", text)


@pytest.mark.parametrize("group", ["--context-parallel-size 16", "--num-experts 16 --expert-model-parallel-size 16"])
def test_a_group_wider_than_a_block_plans(group):
    status = planned(init(f"{FLAG} --gpus 32", f"{MODEL} {group}"), block_gpus=8)
    assert (status["phase"], len(status["placement"]["replicas"])) == ("Ready", 4)
