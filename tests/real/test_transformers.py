"""The parameter counts of Hugging Face configs, against the models that transformers builds from them."""

import json
import os

import pytest
import yaml

from delta_operator.api.job import TrainingJob
from delta_operator.importers.huggingface.model_types import DEFAULTS
from tests.cli.test_init import init

os.environ["HF_HUB_OFFLINE"] = "1"  # It is read on import. Some models would look for kernels on the Hub.
torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")

TOLERANCE = 0.005
BUILT_AS = {"kimi_k2": "deepseek_v3"}
"""Kimi K2 brings its own copy of DeepSeek-V3's code."""
NEEDED = {
    # transformers has no default for this.
    "deepseek_v2": {"num_experts_per_tok": 6},
}
OTHER_SIZES = {"num_hidden_layers": 12, "hidden_size": 3072, "num_attention_heads": 96, "vocab_size": 70_000}
UNLISTED = ["apertus", "cohere2", "ernie4_5_moe", "exaone4", "falcon", "glm4", "olmo3", "seed_oss", "starcoder2"]


def ours(text):
    job = yaml.safe_load(init("- --gpus 8 --micro-batches 8", text))
    return TrainingJob.model_validate(job).spec.model.shape.parameters


def theirs(config):
    """The text model and its output layer, with no weights behind them."""
    with torch.device("meta"):
        if type(config) in transformers.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING:
            model = transformers.AutoModelForImageTextToText.from_config(config)
        else:
            model = transformers.AutoModelForCausalLM.from_config(config)
    total = 0
    for name, parameter in model.named_parameters():
        if not any(part in name for part in ("vision", "visual", "multi_modal")):
            total += parameter.numel()
    return total


def config_of(model_type, fields):
    """A config as a user writes it, with only these fields, and what transformers makes of it."""
    kind = transformers.CONFIG_MAPPING[BUILT_AS.get(model_type, model_type)]
    written = {"text_config": fields} if "text_config" in kind.sub_configs else fields
    return json.dumps({"model_type": model_type} | written), kind(**json.loads(json.dumps(written)))


@pytest.mark.parametrize("sizes", [{}, OTHER_SIZES], ids=["defaults", "resized"])
@pytest.mark.parametrize("model_type", DEFAULTS)
def test_a_listed_type_has_the_parameters_of_transformers(model_type, sizes):
    text, config = config_of(model_type, NEEDED.get(model_type, {}) | sizes)
    expected = pytest.approx(theirs(config), rel=TOLERANCE)
    assert ours(text) == expected
    assert ours(config.to_json_string()) == expected


@pytest.mark.parametrize("model_type", UNLISTED)
def test_so_has_an_unlisted_type_with_the_usual_fields(model_type):
    config = transformers.CONFIG_MAPPING[model_type]()
    assert ours(config.to_json_string()) == pytest.approx(theirs(config), rel=TOLERANCE)
