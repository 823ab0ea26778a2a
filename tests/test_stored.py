"""What earlier versions stored still opens whole, and moves no circuit."""

from pathlib import Path

import pytest
import yaml

from tests.cli.running import plan


def holds(new, old):
    """Whether everything in the old value is in the new one. Fields may be added."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


@pytest.mark.parametrize("path", sorted(Path(__file__).with_name("stored").iterdir()), ids=lambda path: path.name)
def test_stored_objects_open_and_are_at_rest(path):
    result = plan(path, "-o", "yaml")
    assert result.exit_code == 0, result.output
    for new, old in zip(yaml.safe_load(result.stdout)["items"], yaml.safe_load(path.read_text())["items"], strict=True):
        assert holds(new["spec"], old["spec"]), old["metadata"]["name"]
