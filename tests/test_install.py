import os
import shutil
import sys
import zipfile

from helpers import ROOT, in_subprocess


def test_the_wheel_holds_every_file_and_runs_outside_the_checkout(tmp_path):
    packages = ("cosim", "plants", "channels", "controllers")
    for package in packages:
        shutil.copytree(
            ROOT / package,
            tmp_path / "source" / package,
            ignore=shutil.ignore_patterns("__pycache__"),
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path / "source")
    source = tmp_path / "source"
    files = {
        p.relative_to(source).as_posix() for name in packages for p in (source / name).rglob("*.*")
    }
    in_subprocess(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source]
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert files <= set(wheel.namelist())
        wheel.extractall(tmp_path / "site")

    code = "import cosim.cli.main as m; print(m.__file__); m.main(['animate', '--slots', '2'])"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    assert (
        str(tmp_path / "site")
        in in_subprocess([sys.executable, "-c", code], cwd=tmp_path, env=environment).stdout
    )
    assert (tmp_path / "carts.gif").is_file()
