"""One run at a time in a folder, with a lock that does not outlive a killed run."""

import os
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from cosim.errors import InputError
from cosim.inputs.files import writing

_HEARTBEAT_SECONDS, _STALE_SECONDS = 10, 120


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    with writing(folder):
        lock = _system_lock if _system_can_lock(folder) else _owner_file
    with lock(folder):
        yield


def _in_use(folder: Path, detail: str = "") -> InputError:
    remedy = "wait, or choose another --out folder"
    return InputError(f"{folder} is in use by another run{detail}; {remedy}")


def _system_can_lock(folder: Path) -> bool:
    """Some network file systems have no `flock`, and each fails with an error of its own."""
    if os.name == "nt":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@contextmanager
def _system_lock(folder: Path) -> Iterator[None]:
    lock = FileLock(folder / ".lock", timeout=0)
    with writing(folder):
        try:
            lock.acquire()
        except Timeout:
            raise _in_use(folder) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _owner_file(folder: Path) -> Iterator[None]:
    """A file that names its process, and that a thread touches for as long as that lives."""
    path, finished = folder / ".owner", threading.Event()
    with writing(folder):
        with suppress(FileNotFoundError):
            if _is_abandoned(path):
                path.unlink()
        try:
            with path.open("x", encoding="utf-8") as file:
                file.write(f"{os.getpid()} {socket.gethostname()}")
        except FileExistsError:
            detail = f", or one that was killed on another machine in the last {_STALE_SECONDS} s"
            raise _in_use(folder, detail) from None

    def beat() -> None:
        while not finished.wait(_HEARTBEAT_SECONDS):
            with suppress(OSError):
                os.utime(path)

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        finished.set()
        with suppress(OSError):
            path.unlink()


def _is_abandoned(path: Path) -> bool:
    process, _, host = path.read_text("utf-8", errors="replace").partition(" ")
    if host == socket.gethostname() and process.isdecimal():
        try:
            os.kill(int(process), 0)  # The signal 0 only asks whether the process exists.
        except ProcessLookupError:
            return True
        except (OSError, OverflowError):
            pass
    return time.time() - path.stat().st_mtime > _STALE_SECONDS
