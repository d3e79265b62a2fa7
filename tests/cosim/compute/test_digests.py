import math
import os
import sys
from collections import namedtuple
from enum import IntEnum
from types import ModuleType

import numpy as np
import pytest

from cosim.compute import processor
from cosim.compute.digests import digest_of
from cosim.compute.kernels import bind, kernel
from helpers import in_subprocess


def returning(value):
    @kernel
    def give():
        return value

    return give


def calling(helper):
    @kernel
    def fill(out):
        out[0] = helper()

    return fill


def test_kernels_from_one_factory_each_run_their_own_code():
    out = np.zeros((3, 1))
    for row, value in zip(out, (1.0, 2.0, 1.0), strict=True):
        bind(calling(returning(value)), row)()
    assert out.ravel().tolist() == [1, 2, 1]


def defined(source, **scope):
    exec(source, scope)
    return kernel(scope["give"])


def module(name, **contents):
    made = ModuleType(name)
    vars(made).update(contents, itself=made)
    return made


HOLDERS = {
    "closure": returning,
    "helper's closure": lambda value: calling(returning(value)),
    "global": lambda value: defined("def give(): return X", X=value),
    "default": lambda value: defined("def give(x=X): return x", X=value),
    "keyword default": lambda value: defined("def give(*, x=X): return x", X=value),
    "inner function": lambda value: defined("def give(): return (lambda: X)()", X=value),
    "submodule": lambda value: defined(
        "def give(): return top.itself.sub.X", top=module("top", sub=module("top.sub", X=value))
    ),
}


def values():
    long = np.zeros(5000)
    long[2500] = 1
    yield from (1, 1.0, True, 2, 0.0, -0.0, 1j, 2j, "1", None, np.float32(1), (1, 2), ((1,), 2))
    yield from (long, np.zeros(5000), np.zeros(5000, int), np.zeros((50, 100)), np.zeros((0, 2)))
    yield from (np.float32, np.float64, np.dtype("f4"), np.dtype("f8"), np, math)
    yield from (math.sin, math.cos, np.sin, np.cos, min, max, returning(1), returning(2))
    yield from (namedtuple("Pair", fields)(1, 2) for fields in ("a b", "b a"))
    yield from (IntEnum("Mode", "on", start=start).on for start in (1, 2))


@pytest.mark.parametrize("holding", HOLDERS.values(), ids=HOLDERS)
def test_the_digest_tells_all_values_apart_wherever_they_are_held(holding):
    digests, again = ([digest_of(holding(value)) for value in values()] for _ in range(2))
    assert len(set(digests)) == len(digests)
    assert digests == again


def test_a_function_that_names_itself_has_a_digest():
    sources = (f"def give(n): return give(n - {step})" for step in (1, 2))
    assert len({digest_of(defined(source)) for source in sources}) == 2


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("cosim.compute.processor.NAME", "another"),
        ("cosim.compute.processor.FEATURES", processor.FEATURES + ",+another"),
        ("numba.core.config.BOUNDSCHECK", 1),
    ],
    ids=["name", "features", "bounds"],
)
def test_the_digest_follows_the_processor_and_the_compiler(monkeypatch, setting, value):
    monkeypatch.setattr("numba.core.config.BOUNDSCHECK", None)
    before = digest_of(returning(1))
    monkeypatch.setattr(setting, value)
    assert digest_of(returning(1)) != before


def test_the_processor_and_the_width_of_its_registers_are_those_that_numba_compiles_for():
    script = """
from numba.core.registry import cpu_target
from cosim.compute import processor, wide
target = cpu_target.target_context.codegen().magic_tuple()[1:]
print(target == (processor.NAME, processor.FEATURES), processor.NAME, wide.FITS_ONE_REGISTER)
"""
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    done = in_subprocess([sys.executable, "-c", script], env=os.environ | plain)
    assert done.stdout.split() == ["True", "generic", "False"]
