"""Annotations that make the models and the API server refuse the same input."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from pydantic import AfterValidator, GetCoreSchemaHandler, GetJsonSchemaHandler
from pydantic_core import CoreSchema, PydanticCustomError, core_schema

T = TypeVar("T")

VALIDATIONS = "x-kubernetes-validations"
IMMUTABLE_MESSAGE = "cannot be changed: delete the object and create it again"
IMMUTABLE: dict[str, Any] = {VALIDATIONS: [{"rule": "self == oldSelf", "message": IMMUTABLE_MESSAGE}]}


@dataclass(frozen=True, kw_only=True)
class Rule(Generic[T]):
    """One requirement on the annotated value, in CEL for the API server and in Python for the models."""

    cel: str | None
    """None for a rule that the API server cannot afford.

    It runs at every write, even of a status, and each field that it reads is slow. So of several alternatives the one
    that usually holds comes first. Their order changes no result, since one that holds outweighs an error in another.
    """
    holds: Callable[[T], bool]
    message: str
    field: str = ""
    """The field at fault, as a dotted path below the annotated value."""
    figures: tuple[str, Callable[[T], tuple[int, ...]]] | None = None
    """What fills the message's %d slots, in CEL and in Python."""
    entry: Callable[[T], int] | None = None
    """Where `field` is a list, the entry at fault. The API server has no way to name it."""

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_after_validator_function(self._enforce, handler(source))

    def __get_pydantic_json_schema__(self, schema: CoreSchema, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        if self.cel is None:
            return handler(schema)
        rule = {"rule": self.cel}
        if self.figures:
            rule["messageExpression"] = f"{json.dumps(self.message)}.format([{self.figures[0]}])"
        else:
            rule["message"] = self.message
        if self.field:
            rule["fieldPath"] = f".{self.field}"
        node = handler(schema)
        return node | {VALIDATIONS: [*node.get(VALIDATIONS, ()), rule]}

    def _enforce(self, value: T) -> T:
        if self.holds(value):
            return value
        below: tuple[str | int, ...] = tuple(self.field.split(".")) if self.field else ()
        if self.entry:
            below += (self.entry(value),)
        raise _refusal(self.message % self.figures[1](value) if self.figures else self.message, below)


@dataclass(frozen=True)
class Form:
    """Says in words what the constraints before it ask for, since a regular expression explains nothing."""

    words: str

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.custom_error_schema(handler(source), "form", custom_error_message=f"must be {self.words}")


def unique_by(key: str) -> AfterValidator:
    """The models' side of a list that is keyed by this field."""

    def check(entries: tuple[object, ...]) -> tuple[object, ...]:
        seen = set()
        for index, entry in enumerate(entries):
            if (value := getattr(entry, key)) in seen:
                raise _refusal(f'Duplicate value: {{"{key}":"{value}"}}', (index,))
            seen.add(value)
        return entries

    return AfterValidator(check)


def _refusal(message: str, below: tuple[str | int, ...]) -> PydanticCustomError:
    return PydanticCustomError("rule", "{message}", {"message": message, "below": below})
