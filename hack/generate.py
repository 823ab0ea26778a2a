"""Write crds/ and docs/api.md from the models: `python -m hack.generate`."""

from pathlib import Path

import yaml

from delta_operator.api.crd import definitions
from hack.reference import reference

CRDS = Path(__file__).parent.parent / "crds"
_HEADER = "# Generated from operator/delta_operator/api by `python -m hack.generate`. Do not edit.\n"


def render() -> dict[str, str]:
    """The text of each file in crds/, by name."""
    return {
        f"{crd['spec']['names']['plural']}.yaml": _HEADER
        + yaml.dump(crd, Dumper=_NoAliases, sort_keys=False, allow_unicode=True, width=120)
        for crd in definitions()
    }


class _NoAliases(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True


def main() -> None:
    files = render()
    CRDS.mkdir(exist_ok=True)
    for path in CRDS.glob("*.yaml"):
        if path.name not in files:
            path.unlink()
    for name, text in files.items():
        (CRDS / name).write_text(text, encoding="utf-8")
    (CRDS.parent / "docs" / "api.md").write_text(reference(), encoding="utf-8")


if __name__ == "__main__":
    main()
