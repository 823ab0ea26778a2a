"""`deltactl init`: the DeepSpeed JSON that a script names."""

import json

import pytest
import yaml

from delta_operator.importers.megatron.deepspeed import is_deepspeed_config
from tests.cli.test_init import run
from tests.cli.test_init_megatron_options import BATCH, LAUNCHER, SHAPE, fields_of

COMMAND = f"{LAUNCHER} {SHAPE} --vocab-size 50304 --deepspeed"
ZERO_3 = {"bf16": {"enabled": True}, "zero_optimization": {"stage": 3}}


@pytest.fixture
def init_beside(tmp_path):
    def init(config, arguments=BATCH, name="ds.json", before=""):
        folder = tmp_path / "job"
        folder.mkdir(exist_ok=True)
        if config is not None:
            (folder / "ds.json").write_bytes(config if isinstance(config, bytes) else json.dumps(config).encode())
        (folder / "train.sh").write_text(f"{before}\n{COMMAND} --deepspeed_config {name} {arguments}\n")
        return run(["init", "--megatron-args", folder / "train.sh"])

    return init


def fields(result, names):
    assert result.exit_code == 0, result.stderr
    return fields_of(yaml.safe_load(result.stdout)["spec"], names)


@pytest.mark.parametrize(
    ("config", "arguments", "expected"),
    [
        (ZERO_3, BATCH, {"shard": 64, "gradientPrecision": "BF16"}),
        ({"zero_optimization": {"stage": 3, "mics_shard_size": 8}}, BATCH, {"shard": 8}),
        (
            {"zero_optimization": {"stage": 1, "overlap_comm": True}},
            BATCH,
            {"distributedOptimizer": True, "overlapGradientSync": True},
        ),
        ({"zero_optimization": True}, BATCH, {"distributedOptimizer": True}),
        ({"train_batch_size": 512}, f"{BATCH} --zero-stage 1", {"distributedOptimizer": False}),
        (ZERO_3 | {"communication_data_type": "fp32"}, BATCH, {"gradientPrecision": "FP32"}),
        ({"train_batch_size": 512, "train_micro_batch_size_per_gpu": 2}, "", {"microBatchSize": 2, "microBatches": 4}),
        ({"train_batch_size": 512, "gradient_accumulation_steps": 2}, "", {"microBatchSize": 4, "microBatches": 2}),
        ({"gradient_accumulation_steps": 5}, "--batch-size 4", {"microBatchSize": 4, "microBatches": 5}),
        ({"train_batch_size": "auto", "gradient_accumulation_steps": "auto"}, BATCH, {"microBatches": 8}),
        (b'{"train_batch_size": GBSIZE, "zero_optimization": {"stage": Z}}', f"{BATCH} --zero-stage 3", {"shard": 64}),
        (json.dumps(ZERO_3, indent="\t").replace("\n", "\r\n").encode("utf-16"), BATCH, {"shard": 64}),
    ],
)
def test_the_json_beside_a_script_is_used(init_beside, config, arguments, expected):
    assert fields(init_beside(config, arguments), expected) == expected


def test_a_json_that_the_script_writes_beats_a_stale_file(init_beside):
    before = """STAGE=3; CONFIG=./ds.$SLURM_JOB_ID.json
cat <<EOT > $CONFIG
{"steps_per_print": $(cat every), "zero_optimization": {"stage": $STAGE}}
EOT"""
    assert fields(init_beside({"train_batch_size": 512}, name="$CONFIG", before=before), ["shard"]) == {"shard": 64}


def test_a_path_from_elsewhere_is_assumed_to_end_beside_the_script(init_beside):
    result = init_beside(ZERO_3, name="$REPO/examples/ds.json")
    assert fields(result, ["shard"]) == {"shard": 64}
    assert "assumed to be the ds.json beside the script" in result.stderr


@pytest.mark.parametrize("config", [None, b"", b"[1]", b'{"a": ', b"\x00\x01"])
def test_a_json_that_cannot_be_read_is_named(init_beside, config):
    result = init_beside(config)
    assert fields(result, ["distributedOptimizer"]) == {"distributedOptimizer": False}
    assert "--deepspeed_config ds.json was not read" in result.stderr
    assert "ZeRO stage was not found" in result.stderr


def test_a_json_outside_the_scripts_folder_is_not_read(init_beside, tmp_path):
    (tmp_path / "other.json").write_text(json.dumps(ZERO_3))
    result = init_beside(None, name="../other.json")
    assert fields(result, ["shard"]) == {"shard": None}
    assert "../other.json was not read" in result.stderr


@pytest.mark.parametrize(
    ("config", "named"),
    [
        ({"zero_optimization": {"stage": 3, "zero_hpz_partition_size": 8}}, "zero_hpz_partition_size"),
        ({"zero_optimization": {"stage": 3, "zero_quantized_weights": True}}, "zero_quantized_weights"),
        ({"zero_optimization": {"stage": 3, "offload_param": {"device": "cpu"}}}, "offload_param"),
        ({"optimizer": {"type": "OneBitAdam"}}, "OneBitAdam"),
        ({"tensor_parallel": {"autotp_size": 4}}, "tensor_parallel"),
        ({"train_batch_size": 256}, "--global-batch-size is 512, and train_batch_size in ds.json is 256"),
    ],
)
def test_what_the_json_says_and_the_job_does_not_is_named(init_beside, config, named):
    result = init_beside(config)
    assert result.exit_code == 0
    assert named in result.stderr


def test_settings_that_are_off_are_silent(init_beside):
    zero = {"stage": 3, "zero_hpz_partition_size": 1, "offload_param": {"device": "none"}}
    assert "Left out" not in init_beside({"zero_optimization": zero, "curriculum_learning": {"enabled": False}}).stderr


@pytest.mark.parametrize("stage", ["auto", 7])
def test_a_stage_that_nothing_gives_is_asked_for(init_beside, stage):
    result = init_beside({"zero_optimization": {"stage": stage}})
    assert result.exit_code == 2
    assert "zero_optimization.stage in ds.json" in result.stderr


def test_a_config_is_told_from_other_documents():
    assert is_deepspeed_config(ZERO_3)
    assert is_deepspeed_config({"gradient_accumulation_steps": 4, "fp16": {"enabled": True}})
    assert not is_deepspeed_config(ZERO_3 | {"num-layers": 12})
    assert not is_deepspeed_config({"gradient_accumulation_steps": 4, "base_model": "llama"})
    assert not is_deepspeed_config(["zero_optimization"])
