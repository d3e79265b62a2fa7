"""Keeps the first line of `help(cosim.Plant)` and its like short enough to read."""

import inspect
from typing import Any

from cosim.inputs.inheritance import is_ours


def shorten_signature(kind: Any) -> None:
    """Leave only the keys and their defaults in a built-in class's signature.

    pydantic also prints each key's validators there, which puts some 2,000 characters before the
    docstring. From version 2.12 on, it calls `__pydantic_on_complete__` once it has done so.
    """
    if is_ours(kind):
        keys = inspect.signature(kind).parameters.values()
        kind.__signature__ = inspect.Signature([key.replace(annotation=key.empty) for key in keys])
