"""Which tests `pytest --quick` runs. It goes by rule, so a new test needs no entry in a list."""

import inspect
import re

_STARTS_A_PROCESS = re.compile(r"\b(in_subprocess|subprocess\.\w+|follow)\(")
_SLOW_LIBRARIES = re.compile(r"^(from|import) (distributed|selenium)\b", re.MULTILINE)


def is_slow(test):
    """Whether it is marked so, starts a process, or is in a file that needs Dask or a browser."""
    return bool(
        test.get_closest_marker("slow")
        or _STARTS_A_PROCESS.search(inspect.getsource(test.function))
        or _SLOW_LIBRARIES.search(inspect.getsource(test.module))
    )


def quick_ones(tests):
    """One case of each test function that is not slow, and at least one test of each folder."""
    by_function, by_room = {}, {}
    for test in tests:
        by_room.setdefault(test.path.parent, test)
        if test.function not in by_function and not is_slow(test):
            by_function[test.function] = test
    for test in by_function.values():
        by_room[test.path.parent] = test
    kept = {*by_function.values(), *by_room.values()}
    return [test for test in tests if test in kept]
