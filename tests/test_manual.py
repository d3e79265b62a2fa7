"""Runs the manual: `console` blocks as commands, `python` blocks as code, named blocks as files."""

import os
import re
import shutil
import sys
from pathlib import Path

import pytest

import cosim
from cosim.inputs.registry import FAMILIES, kinds
from helpers import EXAMPLES, ROOT, assert_prints_what_it_shows, blocks, follow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


RUNNABLE = [
    page
    for page in PAGES[1:]
    if {"console", "python"} & {kind for kind, _ in blocks(page)} and page.stem != "tutorial"
]
"""The README and the tutorial are followed from the wheel, in test_install.py."""


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_commands_and_snippets_run(page, tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    assert follow(page, tmp_path, Path(sys.executable), os.environ)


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


def test_shown_output_may_differ_from_what_is_printed_only_by_chance(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```console\n$ cosim run a.toml\n20  uoi  88.5 ± 0.8\n```\n", encoding="utf-8")
    assert_prints_what_it_shows(page, "a heading\n20 uoi 89.61 ± 0.75\n")
    for other in ("20 uoi 92.0 ± 0.8", "20 uoi 88.5 ± 8.0", "25 uoi 88.5 ± 0.8", "20 uoi diverged"):
        with pytest.raises(AssertionError, match=r"page\.md shows"):
            assert_prints_what_it_shows(page, other)
