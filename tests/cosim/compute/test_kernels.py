import gc
import os
import sys

import numpy as np
import pytest

import cosim
from cosim.compute.arrays import read_only
from cosim.compute.kernels import bind, kernel
from helpers import assert_near, command, example, in_subprocess, strict_json

DRAW = """
import numpy, cosim.compute.streams as streams
out = numpy.zeros(3)
streams.Stream(0).uniform(out)()
print(out.tolist())
"""


def draw(**environment):
    return in_subprocess([sys.executable, "-c", DRAW], env=os.environ | environment)


@pytest.mark.slow
def test_compilation_is_announced_once_and_a_damaged_cache_is_repaired(tmp_path):
    cold, warm = (draw(NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert "compiling" in cold.stderr
    assert warm.stderr == ""
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(file.read_bytes()[:20])
    assert draw(NUMBA_CACHE_DIR=str(tmp_path)).stdout == cold.stdout
    assert draw(NUMBA_CACHE_DIR=str(tmp_path)).stderr == ""


@pytest.mark.slow
def test_an_unwritable_cache_still_runs(tmp_path):
    (tmp_path / "file").touch()  # nobody can make a folder inside a file, not even root
    only_there = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
    done = draw(NUMBA_CACHE_DIR=str(tmp_path / "file" / "cache"), **only_there)
    assert "compiling" in done.stderr
    assert done.stdout == draw().stdout


def test_the_kernels_need_no_particular_instruction_set(tmp_path):
    plain = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    arguments = command("run", example("cartpole"), "--json", "--set", "schedulers=['uoi']")
    (generic,) = strict_json(in_subprocess(arguments, env=os.environ | plain).stdout)["results"]
    native = cosim.run(example("cartpole"), {"schedulers": ["uoi"]})[0].metrics["steps_survived"]
    assert_near(native, generic["metrics"]["steps_survived"]["mean"])


def test_a_cached_kernel_follows_a_constant_that_its_helper_reads_from_a_third_file(tmp_path):
    head = "from cosim.compute.kernels import bind, kernel\n"
    (tmp_path / "helper.py").write_text(
        head + "import facts\n@kernel\ndef value():\n    return facts.START\n"
    )
    (tmp_path / "top.py").write_text(
        head + "import numpy\nfrom helper import value\n@kernel\ndef fill(out):\n"
        "    out[0] = value()\nout = numpy.zeros(1)\nbind(fill, out)()\nprint(out[0])\n"
    )
    runs = []
    for start in ("1.0", "1.0", "22.0"):
        (tmp_path / "facts.py").write_text(f"START = {start}\n")
        runs.append(in_subprocess([sys.executable, "-c", "import top"], cwd=tmp_path))
    assert [run.stdout.strip() for run in runs] == ["1.0", "1.0", "22.0"]
    assert ["compiling" in run.stderr for run in runs] == [True, False, True]


@kernel
def add_to(out, amount):
    out[0] += amount


@kernel
def add_twice(source, out):
    add_to(out, 1)
    add_to(out, 2)
    out[0] += source[0]


def test_a_kernel_is_compiled_when_first_run_and_its_helper_once(monkeypatch, tmp_path):
    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path))
    out = np.zeros(1)
    call = bind(add_twice, read_only(np.full(1, 10.0)), out)
    assert not add_twice.signatures
    call()
    assert out[0] == 13
    assert len(add_to.signatures) == 1
    assert gc.isenabled()


@pytest.mark.parametrize("scattered", [np.zeros(4)[::2], np.zeros((2, 3)).T])
def test_an_array_that_is_not_in_c_order_is_refused(scattered):
    with pytest.raises(ValueError, match="C-contiguous"):
        bind(add_to, scattered, 1)


@kernel
def _add_rows(one, others, out):
    for i in range(out.size):
        out[i] = one[i] + 10 * others[0][i] + 100 * others[1][0, i]


def test_arrays_that_come_twice_or_only_begin_alike_stay_what_they_are():
    table, other = np.array([[1.0, 2.0], [3.0, 4.0]]), np.array([5.0, 6.0])
    bind(_add_rows, table[0], (other, table), other)()
    assert other.tolist() == [151, 262]
    bind(_add_rows, other, (table[0], table[1:]), table[0, :1])()
    assert table.tolist() == [[461, 2], [3, 4]]
