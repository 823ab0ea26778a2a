"""`deltactl init` on one small file of each kind that users have. inputs/README.md explains expected.yaml."""

import shlex
from pathlib import Path

import pytest
import yaml

from delta_operator.api.job import TrainingJob
from tests.cli.test_init import run

INPUTS = Path(__file__).parent / "inputs"
EXPECTED = yaml.safe_load((INPUTS / "expected.yaml").read_text())


def value_at(fields, path):
    for name in path.split("."):
        fields = fields[name]
    return fields


@pytest.mark.parametrize("kind", EXPECTED)
def test_each_kind_of_file_gives_the_right_result(kind, monkeypatch):
    expected = EXPECTED[kind]
    monkeypatch.chdir(INPUTS)
    result = run(["init", *shlex.split(expected["args"])])

    if "refusalNaming" in expected or (result.exit_code and "orRefusalNaming" in expected):
        assert (result.exit_code, result.stdout) == (2, "")
        assert (expected.get("refusalNaming") or expected["orRefusalNaming"]) in result.stderr
        return
    assert result.exit_code == 0, result.stderr
    spec = TrainingJob.model_validate(yaml.safe_load(result.stdout), by_name=False).spec
    fields = spec.model_dump(mode="json", by_alias=True)
    assert {path: value_at(fields, path) for path in expected.get("spec", {})} == expected.get("spec", {})
    if "parameters" in expected:
        assert spec.model.shape.parameters == pytest.approx(expected["parameters"], rel=0.01)
    if "warns" in expected:
        assert expected["warns"] in result.stderr
