from dataclasses import replace

import pytest

from benchmarks.estimates import SHAPES, flops_per_token, published_runs
from delta_ocs.workload.estimate import Split, Training, estimate
from delta_ocs.workload.presets import PRESETS
from delta_ocs.workload.shape import Shape

GPT2 = Shape(layers=12, hidden_size=768, attention_heads=12, vocabulary_size=50257, tied_embeddings=True)
BILLIONS = {
    "megatron-177b": 177,
    "megatron-462b": 462,
    "mixtral-8x22b": 140.62,
    "deepseek-671b": 671.03,
    "llama-3.1-8b": 8.030,
    "llama-3.1-70b": 70.554,
    "llama-3.1-405b": 405.853,
    "qwen3-235b": 235.09,
    "gpt2": 0.1244,
}


def profile(shape="llama-3.1-8b", split=None, gpus=64, **training):
    training = Training(shape=PRESETS.get(shape, shape), **{"sequence_length": 4096} | training)
    return estimate(training, Split(**split or {}), gpus)


@pytest.mark.parametrize("name", BILLIONS)
def test_parameter_counts_are_the_published_ones(name):
    assert (SHAPES | {"gpt2": GPT2})[name].parameters == pytest.approx(BILLIONS[name] * 1e9, rel=0.01)


def test_flops_per_token_are_those_that_published_runs_imply():
    runs = [run for run in published_runs() if run["tokens_per_gpu_second"]]
    assert {"llama-3.1-8b", "deepseek-671b", "qwen3-235b"} <= {run["model"] for run in runs}
    for run in runs:
        implied = float(run["tflops"]) * 1e12 / float(run["tokens_per_gpu_second"])
        # DeepSeek's runs also predict a second token, with one more layer and output.
        assert flops_per_token(run) == pytest.approx(implied, rel=0.05 if "deepseek" in run["model"] else 0.01)


def test_a_middle_stage_by_hand():
    stage = profile("megatron-177b", {"tensor": 8, "pipeline": 6}, 384, tflops=433).stages(8)[2]
    weights = 16 * 12 * 12288**2
    forward = 4096 * (2 * weights + 16 * 2 * 4096 * 12288) / 8 / 433e12
    assert (stage.forward_seconds, stage.backward_seconds) == pytest.approx((forward, 2 * forward))
    assert stage.gradient_bytes == pytest.approx(3 * weights / 8, rel=1e-4)


def test_the_ends_carry_the_embedding_and_the_loss():
    first, middle, _, last = profile(split={"pipeline": 4}).whole_stages
    assert middle.forward_seconds < first.forward_seconds < 1.01 * middle.forward_seconds < last.forward_seconds
    assert first.gradient_bytes == last.gradient_bytes == middle.gradient_bytes + 3 * 128256 * 4096


def test_tied_embeddings_are_one_table_on_one_stage_and_two_on_two():
    one, two = (sum(s.gradient_bytes for s in profile(GPT2, {"pipeline": n}).whole_stages) for n in (1, 2))
    assert one == pytest.approx(3 * GPT2.parameters, rel=1e-4)
    assert two - one == 3 * GPT2.embedding_parameters


@pytest.mark.parametrize(
    ("preset", "expected"),
    [
        ("megatron-462b", (7,) * 16),
        ("llama-3.1-405b", (7, *[8] * 14, 7)),
        ("deepseek-671b", (3, *[4] * 14, 2)),
    ],
)
def test_layers_that_do_not_divide_spare_the_ends(preset, expected):
    assert profile(preset, {"pipeline": 16}).layers_per_stage == expected


def test_explicit_layers_follow_the_order_of_dense_and_expert_layers():
    dense, sparse, loss = profile("deepseek-671b", {"pipeline": 3}, layers_per_stage=(3, 58, 0)).whole_stages
    assert dense.gradient_bytes < 3 * 3e9 and sparse.gradient_bytes > 3 * 660e9
    assert loss.gradient_bytes == 3 * 129280 * 7168 and loss.forward_seconds > 0


@pytest.mark.parametrize(
    ("split", "training", "share"),
    [
        ({"tensor": 4}, {}, 1 / 4),
        ({"tensor": 4}, {"sequence_parallel": False}, 1),
        ({"tensor": 4, "context": 2}, {}, 1 / 8),
        ({"expert": 8}, {"micro_batch_size": 2}, 2),
    ],
)
def test_activation_sizes(split, training, share):
    assert profile("mixtral-8x22b", split, **training).activation_bytes == share * 2 * 4096 * 6144


@pytest.mark.parametrize(
    ("distributed", "precision", "per_parameter"), [(True, "FP32", 3), (False, "FP32", 4), (True, "BF16", 2)]
)
def test_a_stage_sends_each_gradient_once(distributed, precision, per_parameter):
    split = {"tensor": 2, "pipeline": 8, "expert": 8, "expert_tensor": 1}
    found = profile("mixtral-8x22b", split, 128, distributed_optimizer=distributed, gradient_precision=precision)
    sent = 8 * sum(stage.gradient_bytes for stage in found.stages(8))
    assert sent == pytest.approx(per_parameter * 140.62e9, rel=1e-3)


def test_an_optimizer_step_takes_as_long_as_its_gpu_has_parameters():
    def step(split, distributed):
        return profile("mixtral-8x22b", split, distributed_optimizer=distributed).whole_stages[0].optimizer_seconds

    whole = step({}, False)
    assert step({"tensor": 2}, True) == pytest.approx(whole / 64)
    assert step({"tensor": 2}, False) == pytest.approx(whole / 2)
    experts = 56 * 8 * 3 * 6144 * 16384 / PRESETS["mixtral-8x22b"].parameters
    expected = whole * ((1 - experts) / 2 + experts / 8)
    assert step({"tensor": 2, "expert": 8, "expert_tensor": 1}, False) == pytest.approx(expected)


def test_what_changes_a_pass():
    def middle(split=None, **training):
        return profile(split={"pipeline": 4} | (split or {}), **training).whole_stages[1]

    plain = middle()
    assert middle({"context": 2}).forward_seconds == pytest.approx(plain.forward_seconds / 2)
    assert middle(gpu="A100").forward_seconds == pytest.approx(plain.forward_seconds * 989 / 312)
    assert middle(precision="FP8").forward_seconds < plain.forward_seconds
    assert middle(sequence_length=8192).forward_seconds > 2.05 * plain.forward_seconds
    assert middle(recompute=True) == replace(plain, backward_seconds=3 * plain.forward_seconds)
