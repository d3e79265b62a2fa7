"""Redraw the pictures of the gallery and of the worked projects, by doing what their pages say.

    python docs/draw_figures.py                       # all of them, in a few minutes
    python docs/draw_figures.py wiener project-plant  # only these

For a project it also prints the output, to compare with what the page shows.
"""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
GALLERY_SCALE = 0.7
COLOURS = 192


def save_small(source: Path, target: Path, scale: float) -> None:
    """Save a picture with a palette, which takes a fraction of the space."""
    picture = Image.open(source).convert("RGB")
    size = (round(scale * picture.width), round(scale * picture.height))
    picture = picture.resize(size, Image.Resampling.HAMMING)
    target.parent.mkdir(exist_ok=True)
    picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)


def gallery_commands() -> dict[str, list[str]]:
    """The words of each command in the gallery, by the name of its example."""
    text = (DOCS / "gallery.md").read_text("utf-8").replace("\\\n", "")
    found = re.finditer(r"^cosim run ([a-z-]+)\.toml .*", text, re.MULTILINE)
    return {command[1]: shlex.split(command[0]) for command in found}


def draw_example(name: str, command: list[str], folder: Path) -> None:
    (scenario,) = ROOT.glob(f"examples/*/{name}.toml")
    shutil.copy(scenario, folder)
    subprocess.run([sys.executable, "-m", *command, "--workers", "1"], cwd=folder, check=True)
    # A run draws a distribution, a time course or a trade-off only if that is its subject.
    patterns = ("distribution-*.png", "over-time-*.png", "trade-off.png", "results.png")
    drawn = [path for pattern in patterns for path in sorted((folder / name).glob(pattern))]
    save_small(drawn[0], DOCS / "figures" / "gallery" / f"{name}.png", GALLERY_SCALE)


def draw_project(page: Path, folder: Path) -> None:
    follow = runpy.run_path(str(ROOT / "tests" / "support" / "helpers.py"))["follow"]
    print(follow(page, folder, Path(sys.executable), dict(os.environ)))
    for name in re.findall(r"figures/projects/([\w-]+\.png)", page.read_text("utf-8")):
        save_small(folder / name, DOCS / "figures" / "projects" / name, scale=1)


def main(names: list[str]) -> None:
    commands = gallery_commands()
    projects = {page.stem: page for page in sorted(DOCS.glob("project-*.md"))}
    if unknown := set(names) - {*commands, *projects}:
        sys.exit(f"no example or project is called {', '.join(sorted(unknown))}")
    for name in names or [*commands, *projects]:
        print(f"== {name}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            if name in commands:
                draw_example(name, commands[name], Path(folder))
            else:
                draw_project(projects[name], Path(folder))


if __name__ == "__main__":
    main(sys.argv[1:])
