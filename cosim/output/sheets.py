"""CSV files that a spreadsheet opens safely."""

import csv
import io
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

from cosim.inputs.files import replacing
from cosim.results.model import Row


def _as_text(value: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def _write(file: TextIO, first: Row, others: Iterable[Row]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_as_text, first))
    writer.writerows([_as_text(row[name]) for name in first] for row in chain([first], others))


def csv_text(rows: Iterable[Row]) -> str:
    remaining, text = iter(rows), io.StringIO()
    _write(text, next(remaining), remaining)
    return text.getvalue()


def write_csv(path: Path, rows: Iterable[Row]) -> None:
    """The first row names the columns. Without rows no file is written."""
    remaining = iter(rows)
    if (first := next(remaining, None)) is None:
        return
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        _write(file, first, remaining)
