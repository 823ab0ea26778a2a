"""Writing YAML that kubectl reads back as it was meant."""

import re

import yaml


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    def ignore_aliases(self, data: object) -> bool:
        return True


# kubectl takes more words for booleans and numbers than PyYAML does. Text that looks like one must be quoted.
_Dumper.add_implicit_resolver("tag:yaml.org,2002:bool", re.compile(r"[yYnN]$"), list("yYnN"))
_Dumper.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+.0-9][-+.0-9_a-fA-FoOxX]*$"), list("+-.0123456789")
)


def yaml_text(document: object) -> str:
    """With the fields in their own order, and no line folded."""
    text: str = yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=2**30)
    return text
