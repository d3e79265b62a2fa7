"""A scenario as plain data, and a fingerprint of everything that its results depend on."""

import hashlib
import json
import os
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from cosim.inputs.component import Component, Settings
from cosim.inputs.files import InputFile
from cosim.inputs.parameters import Ramp
from cosim.inputs.registry import import_path

_OWN_PACKAGES = ("cosim", "plants", "channels", "controllers")


def _plain(value: Any, describe: Callable[[Any], Any]) -> Any:
    """Tables, lists and numbers; `describe` stands in for files, kinds and other objects."""
    if isinstance(value, Settings):
        kind = {"kind": describe(value)} if isinstance(value, Component) else {}
        fields = {name: getattr(value, name) for name in type(value).model_fields}
        return kind | _plain(fields, describe)
    if isinstance(value, Ramp):
        return value.given()
    if isinstance(value, Mapping):
        return {str(key): _plain(item, describe) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item, describe) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    return value if isinstance(value, str | int | float | None) else describe(value)


def to_data(value: Any, folder: Path = Path()) -> Any:
    """What a scenario file in `folder` would hold, with every default written out."""

    def name(item: Any) -> str:
        if isinstance(item, InputFile):
            inside = item.path.is_relative_to(folder.absolute())
            return (item.path.relative_to(folder.absolute()) if inside else item.path).as_posix()
        if isinstance(item, os.PathLike):
            return os.fspath(item)
        return item.kind if isinstance(item, Component) else import_path(item)

    return _plain(value, name)


def _objects(value: Any) -> list[Any]:
    found: list[Any] = []
    _plain(value, found.append)
    return found


def _code_of(item: Any) -> Any:
    return type(item) if isinstance(item, Component) else item


def _module_of(item: Any) -> ModuleType | None:
    return sys.modules.get(import_path(_code_of(item)).partition(":")[0])


def _is_own(module: ModuleType | None) -> bool:
    return module is not None and module.__name__.partition(".")[0] in _OWN_PACKAGES


def user_modules(value: Any) -> set[ModuleType]:
    """The modules of the classes and functions in a scenario that this project does not ship."""
    modules = map(_module_of, _objects(value))
    return {module for module in modules if module is not None and not _is_own(module)}


def input_files(value: Any) -> Iterator[InputFile]:
    """The data files and users' source files that a scenario depends on."""
    yield from (item for item in _objects(value) if isinstance(item, InputFile))
    sources = sorted(getattr(module, "__file__", None) or "" for module in user_modules(value))
    yield from (InputFile.read(path) for path in sources if os.path.isfile(path))


def _content(item: Any) -> str:
    if isinstance(item, InputFile):
        return item.digest
    code, module = _code_of(item), _module_of(item)
    if _is_own(module):
        return str(to_data(item) if code is item else item.kind)
    path, source = import_path(code), getattr(module, "__file__", None) or ""
    digest = hashlib.sha256(path.encode())
    if is_network := hasattr(code, "state_dict") and not isinstance(code, type):
        digest.update(repr(code).encode())
        for tensor in code.state_dict().values():
            digest.update(tensor.cpu().numpy().tobytes())
    is_named = getattr(module, path.partition(":")[2], None) is code
    if not (os.path.isfile(source) and (is_named or is_network)):
        # A closure or a class typed into a notebook cannot be recognized again.
        return uuid.uuid4().hex
    digest.update(InputFile.read(source).content)
    return digest.hexdigest()


def fingerprint(value: Any) -> str:
    """Equal for equal settings, file contents and users' code, wherever the files lie."""
    return hashlib.sha256(json.dumps(_plain(value, _content), sort_keys=True).encode()).hexdigest()
