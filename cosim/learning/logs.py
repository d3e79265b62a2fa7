"""`cosim identify`: the data that a predictor is fitted to, from rollouts or a CSV log."""

import os
from collections.abc import Sequence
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


def log_of(
    source: Any,
    state: Sequence[str],
    action: Sequence[str],
    episode: str | None,
    options: dict[str, Any],
    steps: int,
    seed: int,
) -> tuple[str, Log]:
    """The source's name, and its data."""
    if hasattr(source, "to_csv"):
        file = InputFile(Path("the DataFrame"), source.to_csv(index=False).encode())
        return file.path.name, _from_file(file, state, action, episode)
    if not isinstance(source, str | os.PathLike):
        raise InputError("the source should be a Gymnasium id, a CSV file or a DataFrame")
    path = Path(source)
    if path.is_file() or path.suffix.lower() in (".csv", ".tsv", ".txt") or state:
        return path.name, _from_file(InputFile.read(path), state, action, episode)
    plant = validated(GymnasiumPlant, {"id": os.fspath(source), "options": options})
    return path.name, Log(*plant.random_rollouts(steps, seed))


def _from_file(
    file: InputFile, state: Sequence[str], action: Sequence[str], episode: str | None
) -> Log:
    """Columns go by name, or by number if the file has no header."""
    table = read_table(file)

    def find(name: str) -> int:
        return table.find(int(name) if name.isdecimal() and not table.headers else name)

    def columns(names: Sequence[str]) -> Array:
        return (
            np.array([table.numbers(find(name)) for name in names]).reshape(-1, len(table.rows)).T
        )

    if not state:
        names = ", ".join(map(table.name_of, table.columns))
        raise InputError(f"name the columns that hold the state; the file has {names}", "--state")
    if episode is None and any(cell.lower() == "episode" for row in table.headers for cell in row):
        episode = "episode"
    labels = np.array(table.texts(find(episode)) if episode else [""] * len(table.rows))
    episodes = np.cumsum(np.append(False, labels[1:] != labels[:-1]))
    return Log(columns(state), columns(action), episodes)
