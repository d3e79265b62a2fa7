"""`cosim identify`: the data that a predictor is fitted to, from rollouts or a CSV log."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from controllers.identification import Log
from cosim.compute.arrays import Array
from cosim.errors import InputError
from cosim.inputs.component import validated
from cosim.inputs.files import InputFile
from cosim.inputs.tables import read_table
from plants.gymnasium_env import GymnasiumPlant


@dataclass(frozen=True)
class Source:
    name: str
    log: Log
    choices: int = 0
    """If not 0, the actions are the numbers of so many discrete choices."""
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Columns:
    state: Sequence[str]
    action: Sequence[str]
    episode: str | None
    header: bool | None


def read_source(
    source: Any, columns: Columns, options: dict[str, Any], steps: int, seed: int
) -> Source:
    if hasattr(source, "to_csv"):
        file = InputFile(Path("the DataFrame"), source.to_csv(index=False).encode())
        return _from_file(file, replace(columns, header=True))
    if not isinstance(source, str | os.PathLike):
        raise InputError("the source should be a Gymnasium id, a CSV file or a DataFrame")
    path = Path(source)
    if path.is_file() or path.suffix.lower() in (".csv", ".tsv", ".txt") or columns.state:
        return _from_file(InputFile.read(path), columns)
    plant = validated(GymnasiumPlant, {"id": os.fspath(source), "options": options})
    return Source(path.name, Log(*plant.random_rollouts(steps, seed)), plant.choices)


def _from_file(file: InputFile, given: Columns) -> Source:
    """Columns go by name, or else by number."""
    table = read_table(file, (), given.header)
    names = {name.lower() for header in table.headers for name in header}

    def find(name: str) -> int:
        return table.find(int(name) if name.isdecimal() and name not in names else name)

    def numbers(columns: list[int]) -> Array:
        return np.array([table.numbers(column) for column in columns]).reshape(-1, table.rows).T

    if not given.state:
        listed = ", ".join(map(table.name_of, table.columns))
        raise InputError(f"name the columns that hold the state; the file has {listed}", "--state")
    episode = given.episode or ("episode" if "episode" in names else None)
    labels = table.labels(find(episode)) if episode else np.zeros(table.rows)
    episodes = np.cumsum(np.append(False, labels[1:] != labels[:-1]))
    state, action = (list(map(find, part)) for part in (given.state, given.action))
    notes = table.timing_notes(state + action, episodes)
    log = Log(numbers(state), numbers(action), episodes)
    return Source(file.path.name, log, notes=[*table.notes, *notes, *table.blank_notes()])
