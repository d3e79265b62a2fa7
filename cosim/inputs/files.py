"""Reading users' files whatever their encoding, and writing files atomically."""

import codecs
import errno
import hashlib
import itertools
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path

from cosim.errors import InputError

MAX_FILE_BYTES = 64 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

base_folder: ContextVar[Path] = ContextVar("base_folder", default=Path())
"""Where relative paths and users' modules are looked up: the scenario file's folder."""


@contextmanager
def relative_to(folder: Path) -> Iterator[None]:
    token = base_folder.set(folder)
    try:
        yield
    finally:
        base_folder.reset(token)


@dataclass(frozen=True)
class InputFile:
    """A file's content, read once, so that it travels with a job and cannot change under a run."""

    path: Path
    content: bytes = field(repr=False)

    @staticmethod
    def read(path: str | os.PathLike[str]) -> "InputFile":
        full = (base_folder.get() / os.path.expanduser(path)).absolute()
        try:
            status = full.stat()
            if status.st_size > MAX_FILE_BYTES:
                raise InputError(f"{full} is past the limit of 64 MiB; give a smaller file")
            # Read every time: no time stamp is sure to change with the content on every system.
            with full.open("rb") as stream:
                return _shared(full, stream.read(MAX_FILE_BYTES if not status.st_size else -1))
        except OSError as error:
            raise InputError(f"cannot read {full} ({error.strerror}); check the path") from None

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    def text(self) -> str:
        """The content with plain line ends. Unmarked text that is not UTF-8 is Windows-1252."""
        try:
            text = self.content.decode(self._encoding())
        except UnicodeDecodeError:
            text = self.content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        if "\0" in text:
            raise InputError(f"{self.path.name} is not a text file; save it as UTF-8 text")
        return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")

    def _encoding(self) -> str:
        for mark, encoding in _MARKS:
            if self.content.startswith(mark):
                return encoding
        head = self.content[:200]
        for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
            if head[offset::2].count(0) > len(head) // 4:
                return encoding
        return "utf-8"


@lru_cache(maxsize=8)
def _shared(path: Path, content: bytes) -> InputFile:
    """The points of a sweep share one copy."""
    return InputFile(path, content)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a full disk or an unwritable folder as one message."""
    try:
        yield
    except OSError as error:
        in_the_way = next((p for p in (path, *path.parents) if os.path.isfile(p)), None)
        remedy = "choose a place where you may write"
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            remedy = "free some space, then repeat the command"
        elif error.errno in (errno.EACCES, errno.EBUSY) and _may_be_open(path):
            remedy = "if it is open in a spreadsheet or a viewer, close it, then repeat the command"
        elif in_the_way and error.errno in (errno.EEXIST, errno.ENOTDIR):
            remedy = f"{in_the_way} is a file where a folder is needed, so choose another name"
        raise InputError(f"cannot write {path} ({error.strerror}); {remedy}") from None


def _may_be_open(path: Path) -> bool:
    """Windows refuses to replace a file that another program has open."""
    return os.path.isfile(path) and os.access(path.parent, os.W_OK)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path that becomes `path` if the body of the `with` succeeds."""
    temporary = _temporary(path)
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            os.replace(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def _temporary(path: Path) -> Path:
    return path.parent / f".{path.name}.{uuid.uuid4().hex[:8]}.partial"


def write_atomically(path: Path, content: bytes | str) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content.encode() if isinstance(content, str) else content)


def write_keeping_old(path: Path, content: bytes | str) -> None:
    """For a name that a user chose: another file by that name stays beside the new one."""
    content = content.encode() if isinstance(content, str) else content
    with writing(path):
        if path.is_file() and (path.stat().st_size != len(content) or path.read_bytes() != content):
            names = (path.with_name(f"{path.stem}.old{n}{path.suffix}") for n in itertools.count(1))
            aside = next(name for name in names if not name.exists())
            with replacing(aside) as temporary:
                shutil.copy2(path, temporary)
            print(f"cosim: kept the earlier {path.name} as {aside.name}", file=sys.stderr)
    write_atomically(path, content)


def check_writable(path: Path) -> None:
    """Fail before long work, not after it, if `path` cannot be written."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        probe = _temporary(path)
        probe.touch()
        probe.unlink()
