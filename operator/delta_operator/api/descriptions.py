"""Each field's description in a schema is the docstring below it.

pydantic's use_attribute_docstrings would read the source at every import, which is a tenth of a short command's time.
"""

import ast
import inspect
import textwrap
from functools import cache
from itertools import pairwise
from typing import Any

from pydantic import BaseModel


def describe_fields(schema: dict[str, Any], model: type[BaseModel]) -> None:
    """Add the descriptions to a model's JSON Schema. A field has that of the class which declared it last."""
    for name, field in model.model_fields.items():
        owner = next(each for each in model.__mro__ if name in inspect.get_annotations(each))
        docstring = _docstrings(owner).get(name)
        described = schema["properties"].get(field.alias or name)
        if docstring and described is not None:
            described["description"] = docstring


@cache
def _docstrings(owner: type) -> dict[str, str]:
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(owner))).body
    assert isinstance(definition, ast.ClassDef)
    found = {}
    for statements in pairwise(definition.body):
        match statements:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                found[name] = inspect.cleandoc(text)
    return found
