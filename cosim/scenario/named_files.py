"""The files that a user's component names in its own keys, and will open by itself."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from cosim.inputs.component import Settings
from cosim.inputs.files import MAX_FILE_BYTES
from cosim.inputs.inheritance import built_in_parent

_PASSED_ON = ("options",)
"""Built-in keys whose content goes to a user's code."""
_IMPLIED_SUFFIXES = ("", ".zip")
"""Stable-Baselines3 adds the second to a name that lacks it."""


def named_files(settings: Settings, folder: Path) -> dict[str, dict[Path, str]]:
    """By key, the files that it names in the working folder or in `folder`, with their digests."""
    ours, found = built_in_parent(type(settings)).model_fields, dict[str, dict[Path, str]]()
    for key, value in settings:
        for name in _texts(value) if key not in ours or key in _PASSED_ON else ():
            for base in (Path.cwd(), folder):
                for path in (base / f"{name}{suffix}" for suffix in _IMPLIED_SUFFIXES):
                    if os.path.isfile(path):
                        with suppress(OSError):
                            found.setdefault(key, {})[path] = _digest(path)
    return found


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str | os.PathLike):
        yield os.path.expanduser(os.fspath(value))
    elif isinstance(value, list | tuple | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)


def _digest(path: Path) -> str:
    """A large file is read again only when its size or its times have changed."""
    status = path.stat()
    read = _remembered_digest if status.st_size > MAX_FILE_BYTES else _read_digest
    return read(path, (status.st_size, status.st_mtime_ns, status.st_ctime_ns))


def _read_digest(path: Path, _status: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


_remembered_digest = lru_cache(maxsize=32)(_read_digest)
