import re
from types import SimpleNamespace

import pytest
import tomli_w
from hypothesis import settings

from cosim.cli.main import main
from quick import quick_ones

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="one case of each test that is not slow")
    parser.addoption("--thorough", action="store_true", help="also the tests marked thorough")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: takes seconds with warm caches; --quick skips it")
    config.addinivalue_line("markers", "thorough: a further seed or a long run; needs --thorough")


def pytest_collection_modifyitems(config, items):
    kept = list(items)
    if not config.getoption("thorough"):
        kept = [item for item in kept if not item.get_closest_marker("thorough")]
    if config.getoption("quick"):
        kept = quick_ones(kept)
    config.hook.pytest_deselected(items=list(set(items) - set(kept)))
    items[:] = kept


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        # Whichever test first needs a kernel would otherwise see this line.
        err = re.sub(r"cosim: compiling kernels.*\n", "", err)
        return SimpleNamespace(code=code, out=out, err=err)

    return run


@pytest.fixture
def toml(tmp_path):
    def write(table, name="scenario.toml"):
        (tmp_path / name).write_text(tomli_w.dumps(table), encoding="utf-8")
        return tmp_path / name

    return write
