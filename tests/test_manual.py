"""Runs the manual: `console` blocks as commands, `python` blocks as code, named blocks as files."""

import os
import re
import shutil
import sys
from pathlib import Path

import pytest

import cosim
from cosim.inputs.registry import FAMILIES, kinds
from helpers import EXAMPLES, ROOT, in_subprocess

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


RUNNABLE = [page for page in PAGES if {"console", "python"} & {kind for kind, _ in blocks(page)}]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_commands_and_snippets_run(page, tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": path}}
    for kind, text in blocks(page):
        if named := re.match(r"# (\S+\.(?:py|toml))\n", text):
            (tmp_path / named[1]).write_text(text, encoding="utf-8")
        elif kind == "python":
            in_subprocess([sys.executable, "-c", text], **options)
        elif kind == "console":
            for line in re.findall(r"^\$ (.*)", text, re.MULTILINE):
                assert in_subprocess(line, shell=True, **options).stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_kind_and_public_name_is_documented():
    reference, api = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("scenarios.md", "api.md")
    )
    assert [
        kind for family in FAMILIES for kind in kinds(family) if f"`{kind}`" not in reference
    ] == []
    assert [name for name in cosim.__all__ if not re.search(rf"`(cosim\.)?{name}\b", api)] == []
    assert all(getattr(cosim, name).__name__ == name for name in cosim.__all__)
