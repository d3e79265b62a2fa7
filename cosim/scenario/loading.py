"""Scenarios from TOML files, tables and other scenarios."""

import os
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from cosim.errors import InputError, located
from cosim.inputs.component import normal_key, validated
from cosim.inputs.files import InputFile, relative_to
from cosim.scenario.model import Scenario, sweep_axes
from cosim.scenario.overrides import key_parts, with_value

ScenarioSource = str | os.PathLike[str] | Mapping[str, Any] | Scenario


def load(source: ScenarioSource, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """A validated scenario from a file, a table or a scenario, with dotted keys replaced."""
    tree: Any
    if isinstance(source, Scenario):
        tree, folder, file = source, source._folder, source._file
    elif isinstance(source, Mapping):
        tree, folder, file = source, Path(), ""
    else:
        tree, folder, file = _parse(source), Path(source).expanduser().parent, str(source)
    with located(file=file), relative_to(folder):
        for key, value in (overrides or {}).items():
            tree = _overridden(tree, key, value)
        scenario = validated(Scenario, tree)
    scenario._file = file
    return scenario


def _overridden(tree: Any, key: str, value: Any) -> Any:
    parts = key_parts(key)
    if key == "sweep":
        return with_value(tree, parts, value)
    # Built scenarios know their defaults, so a key inside a default part can be set.
    with suppress(InputError):
        tree = validated(Scenario, tree) if len(parts) > 1 else tree
    table = tree.given() if isinstance(tree, Scenario) else tree
    swept: Any = next((axes for name, axes in table.items() if normal_key(name) == "sweep"), {})
    if not isinstance(swept, Mapping):
        return with_value(tree, parts, value)
    with located("sweep"):
        axes = sweep_axes(swept)
    if parts[0] == "sweep":
        return with_value(tree, ["sweep"], {**axes, ".".join(parts[1:]): value})
    axes.pop(".".join(parts), None)  # setting a swept key pins it
    return with_value(with_value(tree, parts, value), ["sweep"], axes)


def _parse(path: str | os.PathLike[str]) -> dict[str, Any]:
    text = InputFile.read(path).text()
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        mend = "mend that line"
        if any(quote in text for quote in "“”‘’"):
            mend += ' (TOML needs straight quotes, ")'
        elif "\N{NO-BREAK SPACE}" in text:
            mend += " (the file has no-break spaces, which TOML does not take)"
        elif "\\" in text:
            mend += " (write paths with / or in single quotes)"
        raise InputError(f"is not valid TOML: {error}; {mend}", file=str(path)) from None
