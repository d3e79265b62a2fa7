"""The gallery shows every example that we ship, and no picture is left over."""

import re

import pytest

from helpers import EXAMPLES, ROOT

GALLERY = ROOT / "docs" / "gallery.md"
SCENARIOS = sorted(EXAMPLES.glob("*/*.toml"))


def test_every_example_is_linked():
    shipped = [path for path in EXAMPLES.rglob("*") if path.suffix in (".py", ".toml", ".ipynb")]
    linked = re.findall(r"\]\(\.\./(examples/[^)]+)\)", GALLERY.read_text("utf-8"))
    assert {ROOT / name for name in linked} == set(shipped)


@pytest.mark.parametrize("name", [path.stem for path in SCENARIOS])
def test_a_scenario_has_its_picture_and_the_command_that_draws_it(name):
    text = GALLERY.read_text("utf-8")
    assert f"](figures/gallery/{name}.png)" in text
    assert f"\ncosim run {name}.toml --out {name}" in text


def test_the_pictures_are_those_of_the_scenarios():
    pictures = (GALLERY.parent / "figures" / "gallery").iterdir()
    assert {path.name for path in pictures} == {f"{path.stem}.png" for path in SCENARIOS}
