"""The values of a sweep: lists, and ranges."""

import datetime
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.errors import InputError, located
from cosim.inputs.component import shown
from cosim.inputs.typed import NUMBER, number, stepped

MAX_POINTS = 10_000


def key_parts(key: str) -> list[str]:
    return re.sub(r"\[(\d+)\]", r".\1", key.replace('"', "").replace("'", "")).split(".")


def _range_of_text(text: str) -> Any:
    if not re.fullmatch(rf"{NUMBER}(\s*:\s*{NUMBER}){{1,2}}|-?\d+\.\.-?\d+", text.strip()):
        return text
    first, *step, last = (number(part) or 0 for part in re.split(r":|\.\.", text))
    return stepped(first, step[0] if step else 1, last, MAX_POINTS)


def _range_of_table(table: Mapping[str, Any]) -> list[Any]:
    are_numbers = all(
        isinstance(value, int | float) and np.isfinite(value) for value in table.values()
    )
    (spacing, *others), ends = set(table) - {"from", "to"} or {""}, (table["from"], table["to"])
    if others or not are_numbers or spacing not in ("step", "points", "log_points"):
        raise InputError(
            "a range takes the numbers from, to, and one of step, points and log_points"
        )
    if spacing == "step":
        return stepped(ends[0], table["step"], ends[1], MAX_POINTS)
    if table[spacing] not in range(2, MAX_POINTS + 1):
        raise InputError(f"should be a whole number from 2 to {MAX_POINTS:,}", spacing)
    if spacing == "log_points" and min(ends) <= 0:
        raise InputError("needs both ends above 0", spacing)
    spaced = (np.linspace if spacing == "points" else np.geomspace)(*ends, int(table[spacing]))
    return [number(f"{value:.12g}") for value in spaced]


def sweep_axes(table: Mapping[str, Any], prefix: str = "") -> dict[str, tuple[Any, ...]]:
    """Dotted keys and their values. TOML nests a dotted key that is not in quotes."""
    axes: dict[str, tuple[Any, ...]] = {}
    for name, values in table.items():
        key = ".".join(key_parts(f"{prefix}{name}"))
        values = values.tolist() if hasattr(values, "tolist") else values
        with located(key):
            if isinstance(values, str | datetime.time):  # TOML reads 10:10:50 as a time.
                values = _range_of_text(str(values))
            elif isinstance(values, Mapping) and all(
                isinstance(values.get(end), int | float) for end in ("from", "to")
            ):
                values = _range_of_table(values)
        if isinstance(values, Mapping):
            axes |= sweep_axes(values, f"{key}.")
        elif isinstance(values, list | tuple | range) and len(values):
            axes[key] = tuple(values[: MAX_POINTS + 1])  # One too many is enough to be refused.
        else:
            raise InputError(f"should be a list of values or a range, but is {shown(values)}", key)
    return axes
