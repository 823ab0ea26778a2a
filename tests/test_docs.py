"""The manual's examples run, and its links lead somewhere."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from pydantic import ValidationError
from typer.testing import CliRunner

from delta_operator.api.crd import definitions
from delta_operator.api.fabric import FabricSpec, OCSFabric
from delta_operator.api.job import Topology, TrainingJob
from delta_operator.cli.main import app
from delta_operator.driver.simulated import Faults
from tests.cli.running import plan
from tests.pages import TASKS, TUTORIAL, TUTORIAL_FILES, is_shown

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
PUBLISHED = ROOT / "examples" / "published"
# These have tests of their own, and most of their commands need a cluster.
FOLLOWED = (TUTORIAL, TASKS)
EXAMPLES = sorted(
    {path for path in (ROOT / "examples").iterdir() if path.suffix in ("", ".yaml")} - {PUBLISHED, TUTORIAL_FILES}
)
POD_FIELDS = {"template", "command", "env"}
FOREIGN_FIELDS = {
    "nodeSelector",
    "resourceVersion",
    "elasticPolicy",
    "failurePolicy",
    "completionMode",
    "numNodes",
    "resourcesPerNode",
}


def blocks(language, pages=PAGES):
    pattern = re.compile(rf"^```{language}\n(.*?)^```$", re.M | re.S)
    return [pytest.param(text, id=page.name) for page in pages for text in pattern.findall(page.read_text())]


def whole(page):
    return next(block.values[0] for block in blocks("yaml", [ROOT / "docs" / page]))


def test_the_definitions_and_the_api_reference_are_current():
    done = subprocess.run([sys.executable, "-m", "hack.generate", "--check"], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_manual_s_job_plans_on_the_manual_s_fabric():
    result = plan("-", stdin=f"{whole('fabric.md')}---\n{whole('jobs.md')}")
    assert (result.exit_code, "Ready" in result.stdout) == (0, True), result.output


def check_yaml(text):
    """A fragment is laid over the manual's whole job or fabric. Other projects' YAML has only to parse."""
    kinds = {"OCSFabric": (OCSFabric, "fabric.md"), "TrainingJob": (TrainingJob, "jobs.md")}
    for document in yaml.safe_load_all(text):
        if "delta-ocs.dev" in document.get("apiVersion", ""):
            kinds[document["kind"]][0].model_validate(document, by_name=False)
        elif "rates" in document:
            Topology.model_validate({"ports": 0, "links": []} | document, by_name=False)
        elif "kind" not in document and not document.keys() <= POD_FIELDS:
            fragment = document.get("spec", document)
            is_fabric = any(field.alias in fragment for field in FabricSpec.model_fields.values())
            kind, page = kinds["OCSFabric" if is_fabric else "TrainingJob"]
            example = yaml.safe_load(whole(page))
            if "model" in fragment:
                example["spec"] = {field: example["spec"][field] for field in ("fabric", "gpus", "microBatches")}
            elif "parallelism" in fragment:
                del example["spec"]["placement"], example["spec"]["schedule"]
            kind.model_validate(example | {"spec": example["spec"] | fragment}, by_name=False)


def schemas_below(schema):
    schema = schema.get("items", schema)
    return schema.get("properties", {})


def all_fields(schema):
    below = schemas_below(schema)
    return set(below).union(*map(all_fields, below.values()))


def unknown_fields(text):
    """Of the paths such as `status.granted.ports` and the words such as `gpusPerPod` that a page sets as code."""
    roots = [each["spec"]["versions"][0]["schema"]["openAPIV3Schema"] for each in definitions()]
    values = json.loads((ROOT / "charts/delta/values.schema.json").read_text())
    known = FOREIGN_FIELDS.union(
        *map(all_fields, [*roots, values, *values["definitions"].values(), Faults.model_json_schema()])
    )
    unknown = {word for word in re.findall(r"`([a-z]+(?:[A-Z][A-Za-z]*)+)(?:`|: )", text) if word not in known}
    for path in re.findall(r"`((?:spec|status)(?:\.\w+)+)", text):
        schemas = roots
        for field in path.split("."):
            schemas = [schemas_below(each)[field] for each in schemas if field in schemas_below(each)]
        if not schemas:
            unknown.add(path)
    return unknown


@pytest.mark.parametrize("text", blocks("yaml"))
def test_yaml_holds_valid_fields(text):
    check_yaml(text)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_the_fields_that_a_page_names_exist(page):
    assert unknown_fields(page.read_text()) == set()


def test_these_checks_notice_a_misspelt_field():
    for text in ("microBatchs: 4", "spec: {gpus: 32, slowdownTolerence: 1%}", "switchs: []", "lending: {enable: true}"):
        with pytest.raises(ValidationError):
            check_yaml(text)
    assert unknown_fields("`gpusPerPods`, `status.granted.port` and `status.granted.ports`") == {
        "gpusPerPods",
        "status.granted.port",
    }


# The program in traces.md needs PyTorch, so tests/real runs it.
@pytest.mark.parametrize("text", blocks("python", [page for page in PAGES if page.name != "traces.md"]))
def test_python_runs(text, capsys):
    exec(text, {})
    assert capsys.readouterr().out


@pytest.mark.parametrize("text", blocks("console", [page for page in PAGES if page not in FOLLOWED]))
def test_a_command_prints_what_the_page_shows(text, monkeypatch):
    monkeypatch.chdir(ROOT)
    for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.M):
        program, *arguments = shlex.split(command)
        assert program == "deltactl"
        printed = CliRunner().invoke(app, arguments, catch_exceptions=False).output
        assert is_shown(printed, shown), printed


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_an_example_plans(path):
    result = plan(path)
    assert result.exit_code in (0, 1)
    assert "Ready" in result.stdout
    assert "Failed" not in result.stdout


@pytest.mark.parametrize(
    "path", sorted(set(PUBLISHED.iterdir()) - {PUBLISHED / "fabric.yaml"}), ids=lambda path: path.name
)
def test_a_published_run_plans(path):
    result = plan(PUBLISHED / "fabric.yaml", path)
    assert (result.exit_code, "Ready" in result.stdout) == (0, True), result.output


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in {re.sub(r"[^-\w]", "", each.lower().replace(" ", "-")) for each in headings}, (
                target,
                anchor,
            )
