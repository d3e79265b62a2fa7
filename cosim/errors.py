"""The one exception that users are meant to see, and helpers that word it."""

import difflib
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the file, the key and the mend."""

    def __init__(self, problem: str, key: str = "", file: str = "") -> None:
        super().__init__(problem, key, file)
        self.problem, self.key, self.file = problem, key, file

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.key, self.problem) if part)


class Unsolved(InputError):
    """A scheduler's solver has no answer at this point. A sweep goes on past it."""


def join_key(*parts: object) -> str:
    return ".".join(str(part) for part in parts if part != "")


@contextmanager
def located(key: str = "", file: str = "") -> Iterator[None]:
    """Put a key in front of, and a file on, any InputError raised inside."""
    try:
        yield
    except InputError as error:
        placed = type(error)(error.problem, join_key(key, error.key), error.file or file)
        raise placed.with_traceback(error.__traceback__) from error.__cause__


def unknown(what: str, name: object, valid: Iterable[str]) -> str:
    """'unknown kind', with the nearest valid name and all the others."""
    choices = sorted(valid)
    if not choices:
        return f"unknown {what} {name!r}; none is taken here"
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.0)[0]
    return f"unknown {what} {name!r}; the nearest is {nearest!r} (valid: {', '.join(choices)})"


def failure_of(who: str, error: Exception) -> InputError:
    """Describe an exception in a user's code by the last line outside installed libraries."""
    if isinstance(error, InputError):
        return error
    frames = traceback.extract_tb(error.__traceback__)
    libraries = ("<frozen", sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"))
    last = ([frame for frame in frames if not frame.filename.startswith(libraries)] or frames)[-1]
    place = f"{Path(last.filename).name}, line {last.lineno}"
    return InputError(f"{who} raised {type(error).__name__}: {error} ({place})")


@contextmanager
def blamed_on(who: str) -> Iterator[None]:
    """Report an exception inside as a fault of the named component."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise failure_of(who, error) from error
