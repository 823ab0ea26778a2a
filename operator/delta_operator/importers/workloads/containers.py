"""A container's command as the kubelet would start it: with its variables, and the files of its ConfigMaps."""

import posixpath
import re
from collections.abc import Mapping
from typing import Any

from delta_operator.api.base import part_at
from delta_operator.api.quoting import quote
from delta_operator.files.documents import UnreadableFile
from delta_operator.importers.shell.parsing import check_text
from delta_operator.importers.shell.words import missing
from delta_operator.importers.workloads.kinds import Object, named
from delta_operator.importers.workloads.parts import Container, PodSpec

_REFERENCE = re.compile(r"\$\$|\$\(([A-Za-z_][\w.-]*)\)")
_MAX_MIB = 16


def environment_of(container: Container, objects: list[Object], given: Mapping[str, str]) -> dict[str, str]:
    """Its variables, under those that are `given`. Secrets are never read, so none can reach the output."""
    variables: dict[str, str] = {}
    for origin in container.env_from:
        data = _data(objects, part_at(origin, "configMapRef", "name"))
        variables |= {f"{origin.get('prefix', '')}{key}": value for key, value in data.items()}
    variables |= given
    size = 0
    for variable in container.env:
        if variable.name in given:
            continue
        if variable.value_from is None:
            variables[variable.name] = _expanded(variable.value, variables)
        else:
            data = _data(objects, part_at(variable.value_from, "configMapKeyRef", "name"))
            key = str(part_at(variable.value_from, "configMapKeyRef", "key"))
            variables[variable.name] = data.get(key, missing(variable.name))
        size = _within_limit(size + len(variables[variable.name]))
    return variables


def command_of(container: Container, variables: Mapping[str, str]) -> list[str]:
    """Its command and arguments. Without a command, the image's entry point is taken to pass the arguments on."""
    words = [] if container.command else ["entrypoint"]
    size = 0
    for word in (*container.command, *container.args):
        words.append(_expanded(word, variables))
        size = _within_limit(size + len(words[-1]))
    return words


def files_of(container: Container, pod: PodSpec, objects: list[Object]) -> dict[str, str]:
    """What the file's ConfigMaps put into it, by path."""
    volumes = {str(volume.get("name")): volume for volume in pod.volumes}
    files = {}
    for mount in container.volume_mounts:
        volume = volumes.get(mount.name)
        data = _data(objects, part_at(volume, "configMap", "name"))
        items = part_at(volume, "configMap", "items")
        if isinstance(items, list):
            paths = {str(part_at(item, "path")): str(part_at(item, "key")) for item in items}
            data = {path: data[key] for path, key in paths.items() if key in data}
        for name, text in data.items():
            if not mount.sub_path:
                files[posixpath.join(mount.mount_path, name)] = text
            elif name == mount.sub_path:
                files[mount.mount_path] = text
    return files


def unread_variables(container: Container, objects: list[Object]) -> list[str]:
    """A warning for each ConfigMap that it takes variables from, and that is not in the file."""
    names = [part_at(origin, "configMapRef", "name") for origin in container.env_from]
    return [
        f"The ConfigMap {quote(name)} is not in the file. Add it, or give its variables with --env."
        for name in names
        if name and not named(objects, "ConfigMap", name)
    ]


def _data(objects: list[Object], name: Any) -> dict[str, str]:
    data = part_at(named(objects, "ConfigMap", name), "data") if name else None
    if not isinstance(data, dict):
        return {}
    return {key: re.sub(r"[\ue000-\ue003]", "?", str(value)) for key, value in data.items()}


def _expanded(text: str, variables: Mapping[str, str]) -> str:
    """Kubernetes leaves an undefined $(NAME) alone. In capitals, it is meant as a variable and not as a command."""
    check_text(text)
    size = 0

    def replacement(reference: re.Match[str]) -> str:
        nonlocal size
        name = reference[1]
        if name is None:
            return "$"
        value = variables.get(name, missing(name) if name.isupper() and name.isidentifier() else reference[0])
        size = _within_limit(size + len(value))
        return value

    return _REFERENCE.sub(replacement, text)


def _within_limit(size: int) -> int:
    if size > _MAX_MIB * 2**20:
        raise UnreadableFile(f"the container's variables expand to more than {_MAX_MIB} MiB")
    return size
