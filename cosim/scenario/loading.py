"""Scenarios from TOML files, tables and other scenarios."""

import os
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from cosim.errors import InputError, located
from cosim.inputs.component import normal_key, validated
from cosim.inputs.files import InputFile, relative_to
from cosim.inputs.sweeps import key_parts, sweep_axes
from cosim.inputs.typed import line_as_toml
from cosim.protocols.link import Link
from cosim.protocols.plant import Plant
from cosim.scenario.model import Scenario
from cosim.scenario.overrides import with_value

ScenarioSource = str | os.PathLike[str] | Mapping[str, Any] | Scenario


def load(source: ScenarioSource, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read and validate a scenario, without running it.

    Parameters
    ----------
    source : str, path, dict or Scenario
        A TOML file, a dict with the keys of such a file, or a scenario to copy. Paths inside a file
        are relative to its folder, and those in a dict to the working folder.
    overrides : dict, optional
        Dotted keys and their new values, applied in order, as ``--set`` does. A number in a key is
        a position in a list, as in ``"plants.0.count"``. Setting a key that is swept takes it out
        of the sweep.

    Returns
    -------
    Scenario

    Raises
    ------
    InputError
        If the file cannot be read, a key is unknown, or a value is invalid. Whether the parts fit
        together is checked when the scenario is run.

    Examples
    --------
    >>> import cosim
    >>> small = cosim.load({"plants": [{"kind": "wiener", "count": 4}], "schedulers": ["uoi"]})
    >>> large = cosim.load(small, {"plants.0.count": 40, "channel.success": 0.8})
    >>> small.plants[0].count, large.plants[0].count, large.channel.success
    (4, 40, 0.8)
    """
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
        try:
            scenario = validated(Scenario, tree)
        except InputError as error:
            raise _misplaced(error) or error from error.__cause__
    scenario._file = file
    return scenario


def _misplaced(error: InputError) -> InputError | None:
    """Better advice for an unknown key that belongs to another table."""
    key = normal_key(error.key.rpartition(".")[2])
    homes = {
        f"a plant; put it under [[plants]], or set plants.0.{key}": Plant.model_fields,
        f"a link; put it under [channel], or set channel.{key}": [*Link.model_fields, "success"],
        "the scenario itself; put it above the first [table]": Scenario.model_fields,
    }
    home = next((home for home, keys in homes.items() if key in keys), None)
    if home and error.problem.startswith("unknown key") and error.key.count(".") < 3:
        return InputError(f"unknown key {key!r} here. It belongs to {home}", error.key)
    return None


def _overridden(tree: Any, key: str, value: Any) -> Any:
    """A scenario or its table with one dotted key set, and its sweep adjusted to that."""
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
    axes.pop(".".join(parts), None)  # A key that is set is no longer swept.
    return with_value(with_value(tree, parts, value), ["sweep"], axes)


def _read_toml(lines: list[str]) -> dict[str, Any]:
    """Parse TOML. A line that fails is tried again with its numbers rewritten as TOML has them."""
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except tomllib.TOMLDecodeError as error:
            found = re.search(r"at line (\d+)", str(error))
            at = int(found[1]) - 1 if found else len(lines) - 1
            with located(f"line {at + 1}"):
                rewritten = line_as_toml(lines[at])
            if rewritten in (None, lines[at]):
                raise
            lines[at] = str(rewritten)


def _parse(path: str | os.PathLike[str]) -> dict[str, Any]:
    text = InputFile.read(path).text()
    try:
        with located(file=str(path)):
            return _read_toml(text.split("\n"))
    except tomllib.TOMLDecodeError as error:
        remedy = "correct that line"
        if any(quote in text for quote in "“”‘’"):
            remedy += ' (TOML needs straight quotes, ")'
        elif "\N{NO-BREAK SPACE}" in text:
            remedy += " (the file has no-break spaces, which TOML does not take)"
        elif "\\" in text:
            remedy += " (write paths with / or in single quotes)"
        raise InputError(f"is not valid TOML: {error}; {remedy}", file=str(path)) from None
