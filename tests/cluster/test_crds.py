"""The CRDs on a real API server: it must refuse and accept what the models do."""

import json

import pytest
import yaml

from delta_ocs.workload.presets import PRESETS
from delta_operator.api.crd import definitions
from delta_operator.api.job import TrainingJob
from delta_operator.api.rules import IMMUTABLE_MESSAGE
from tests.api.inputs import AT_THE_EDGE, FABRIC, JOB, MISTAKES, edited, problems
from tests.cli.running import plan


def create(control_plane, document, check=True):
    """A dry run under a name that no other test uses."""
    if document["metadata"]["name"] in ("main", "gpt"):
        document = edited(document, {"metadata.name": "crd-test"})
    return control_plane.kubectl(
        "create", "--dry-run=server", "-o", "json", "-f", "-", stdin=json.dumps(document), check=check
    )


def test_every_kind_is_served_with_its_short_name_and_category(control_plane):
    rows = control_plane.kubectl("api-resources", "--categories=delta", "--no-headers").stdout.splitlines()
    names = [crd["spec"]["names"] for crd in definitions()]
    assert sorted(row.split()[:2] for row in rows) == sorted([each["plural"], *each["shortNames"]] for each in names)


@pytest.mark.parametrize("mistake", MISTAKES, ids=str)
def test_the_server_and_the_models_refuse_a_mistake_alike(control_plane, mistake):
    refusal = create(control_plane, mistake.document, check=False)
    assert refusal.returncode == 1
    for said in (refusal.stderr, *problems(mistake.document)):
        assert mistake.field in said
        assert mistake.words in said


@pytest.mark.parametrize("name", AT_THE_EDGE)
def test_the_server_accepts_the_edge_of_each_rule_and_the_longest_lists(control_plane, name):
    assert problems(json.loads(create(control_plane, AT_THE_EDGE[name]).stdout)) == []


@pytest.mark.parametrize("preset", PRESETS)
def test_every_preset_meets_the_rules_that_the_server_skips_for_it(control_plane, preset):
    model = {"preset": preset, "sequenceLength": 4096}
    job = JOB | {"spec": {"fabric": "main", "gpus": 8, "parallelism": {"tensor": 8}, "microBatches": 8, "model": model}}
    assert problems(json.loads(create(control_plane, job).stdout)) == []


def test_the_server_fills_in_the_models_defaults(control_plane):
    stored = json.loads(create(control_plane, JOB).stdout)
    assert stored["spec"] == TrainingJob.model_validate(JOB).spec.to_json()


def test_a_job_cannot_move_to_another_fabric(control_plane):
    job = edited(JOB, {"metadata.name": "crd-test-immutable", "spec.fabric": "crd-test"})
    control_plane.kubectl("create", "-f", "-", stdin=json.dumps(job))
    try:
        patch = ("patch", "tj", "crd-test-immutable", "-n", "default", "--dry-run=server", "--type=merge", "-p")
        control_plane.kubectl(*patch, '{"spec": {"microBatches": 8}}')
        refusal = control_plane.kubectl(*patch, '{"spec": {"fabric": "other"}}', check=False)
        assert "spec.fabric" in refusal.stderr
        assert IMMUTABLE_MESSAGE in refusal.stderr
    finally:
        control_plane.kubectl("delete", "-f", "-", stdin=json.dumps(job))


def test_the_server_takes_what_plan_prints(control_plane):
    # kubectl reads y and 1e3 as a boolean and a number unless they are quoted.
    fabric = edited(FABRIC, {"metadata.name": "crd-test", "spec.blocks.0.name": "y", "spec.blocks.1.name": "1e3"})
    replicas = [{"blocks": ["y", "y"]}, {"blocks": ["1e3", "1e3"]}]
    job = edited(JOB, {"metadata.name": "crd-test", "spec.fabric": "crd-test", "spec.placement.replicas": replicas})
    printed = plan("-", "-o", "yaml", stdin=json.dumps(fabric) + json.dumps(job)).stdout
    created = control_plane.kubectl("create", "--dry-run=server", "-o", "name", "-f", "-", stdin=printed).stdout
    assert len(created.split()) == len(yaml.safe_load(printed)["items"]) == 5
