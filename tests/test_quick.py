from pathlib import Path

import pytest

pytest_plugins = ["pytester"]

SAMPLE = """
import pytest

@pytest.mark.parametrize("case", [pytest.param(0, marks=pytest.mark.slow), 1, 2])
def test_cases(case): pass

def test_plain(): pass

def test_process(): subprocess.%s(["true"])
"""


@pytest.fixture
def suite(pytester):
    pytester.makeconftest(Path(__file__).with_name("conftest.py").read_text("utf-8"))
    pytester.makepyfile(test_sample=SAMPLE % "run")
    return pytester


def selected(suite):
    lines = suite.runpytest_inprocess("--quick", "--collect-only", "-q").outlines
    return {line.partition("::")[2] for line in lines if "::" in line}


def test_a_quick_run_takes_one_case_of_each_test_that_is_not_slow(suite):
    assert selected(suite) == {"test_cases[1]", "test_plain"}


def test_a_room_with_only_slow_tests_keeps_one(suite):
    slow = "import pytest\npytestmark = pytest.mark.slow\ndef test_a(): pass\ndef test_b(): pass"
    suite.makepyfile(**{"attic/test_attic": slow})
    assert selected(suite) == {"test_cases[1]", "test_plain", "test_a"}


def test_a_thorough_test_runs_only_on_request(suite):
    suite.makepyfile(test_long="import pytest\n@pytest.mark.thorough\ndef test_long(): pass")
    for flags, runs in (((), False), (("--thorough",), True)):
        lines = suite.runpytest_inprocess(*flags, "--collect-only", "-q").outlines
        assert ("test_long.py::test_long" in lines) == runs
