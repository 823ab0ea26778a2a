"""The ${...} references of Hydra and OmegaConf, as NeMo's recipes use them."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

from delta_operator.api.quoting import quote
from delta_operator.importers.draft import Unknown

_MAX_STEPS = 200
_MAX_LENGTH = 4096
_INNERMOST = re.compile(r"\$\{([^${}]*)\}")
_ARITHMETIC: dict[str, Callable[[int, int], int]] = {
    "multiply": lambda left, right: left * right,
    "sum": lambda left, right: left + right,
    "divide_floor": lambda left, right: left // right,
    "int_div": lambda left, right: left // right,
    "divide_ceil": lambda left, right: math.ceil(left / right),
}


class _Unresolved(Exception):
    """Its text says why, to follow the setting's name."""


class References:
    """Resolves a setting when it is asked for, since paths and names refer to files that are not at hand."""

    def __init__(self, settings: Mapping[str, Any], environment: Mapping[str, str]) -> None:
        self._settings = settings
        self._environment = environment
        self._steps = 0

    def resolve(self, name: str) -> Any:
        """A setting's value, or an Unknown that says what it lacks."""
        self._steps = 0
        try:
            return self._value(name)
        except _Unresolved as error:
            return Unknown(f"{name} {error}")

    def _value(self, name: str) -> Any:
        value = self._settings[name]
        if value == "???":
            raise _Unresolved(f"is left open with ??? (add -- {name}=VALUE)")
        while isinstance(value, str) and (match := _INNERMOST.search(value)):
            self._steps += 1
            if self._steps > _MAX_STEPS or len(value) > _MAX_LENGTH:
                raise _Unresolved("has references that go round in a circle, or too many of them")
            found = self._expression(match[1].strip(), name)
            if match[0] == value:
                return found
            value = f"{value[: match.start()]}{found}{value[match.end() :]}"
        return value

    def _expression(self, expression: str, within: str) -> Any:
        function, colon, rest = expression.partition(":")
        if not colon:
            return self._reference(expression, within)
        operands = [each.strip(" '\"") for each in rest.split(",")]
        if function in ("oc.env", "env"):
            if operands[0] not in self._environment and len(operands) == 1:
                raise _Unresolved(f"needs the variable {quote(operands[0])} (set it with --env)")
            return self._environment.get(operands[0], operands[-1])
        if function == "oc.decode":
            return operands[0]
        if function in _ARITHMETIC and re.fullmatch(r"[0-9]{1,12},[1-9][0-9]{0,11}", ",".join(operands)):
            return _ARITHMETIC[function](*map(int, operands))
        raise _Unresolved(f"has the expression {quote(expression)}, which cannot be worked out")

    def _reference(self, path: str, within: str) -> Any:
        """Each leading dot goes up a level. The launcher mounts a recipe under `training`."""
        levels = len(path) - len(path.lstrip("."))
        name = ".".join([*within.split(".")[:-levels], path[levels:]]) if levels else path.removeprefix("training.")
        if name not in self._settings:
            raise _Unresolved(f"refers to {quote(path)}, which the file does not set")
        return self._value(name)
