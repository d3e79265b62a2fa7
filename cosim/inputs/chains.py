"""The `transitions` key of contexts, links and sources."""

from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from cosim.compute.arrays import Array
from cosim.errors import InputError
from cosim.inputs.matrices import Rows
from cosim.inputs.parameters import Distribution

MAX_STATES = 256


def _not_transposed(given: object) -> object:
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        return given
    if matrix.ndim == 2 and len(matrix) > MAX_STATES:
        raise InputError(f"is past the limit of {MAX_STATES} states; merge some")
    if matrix.ndim == 2 and np.allclose(matrix.sum(0), 1) and not np.allclose(matrix.sum(1), 1):
        raise InputError("its columns sum to 1, but its rows should; transpose it")
    return given


def _one_chain(rows: Rows) -> Rows:
    for index, row in enumerate(rows):
        if len(row) != len(rows):
            problem = f"has {len(row)} entries, but there are {len(rows)} rows"
            raise InputError(f"{problem}; give one for each state", str(index))
    reaches = (np.array(rows) > 0) | np.eye(len(rows), dtype=bool)
    # Each squaring doubles the length of the paths that are counted.
    for _ in range(len(rows).bit_length()):
        reaches = reaches @ reaches
    if not reaches.all(axis=0).any():
        problem = "has sets of states that never reach each other, so no one long-run mean"
        raise InputError(f"{problem}; connect them")
    return rows


Transitions = Annotated[
    tuple[Distribution, ...],
    Field(min_length=1),
    BeforeValidator(_not_transposed),
    AfterValidator(_one_chain),
]


def stationary(transitions: Rows) -> Array:
    """The long-run share π of each state, (states,).

    πP = π and Σπ = 1 together are the one regular system (I − Pᵀ + 11ᵀ) π = 1.
    """
    size = len(transitions)
    balance = np.eye(size) - np.array(transitions).T + 1
    return np.linalg.solve(balance, np.ones(size)).round(15).clip(min=0)
