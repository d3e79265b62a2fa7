"""Numeric columns from CSV files as people and spreadsheets save them."""

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cosim.compute.arrays import Array
from cosim.errors import InputError, unknown
from cosim.inputs.files import InputFile

_WORDS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0, "lost": math.inf, "inf": math.inf}
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_DECIMAL_COMMA_LINE = re.compile(r"\s*[+-]?\d+(,\d+)?([eE][+-]?\d+)?\s*")
_SHEET_ERROR = re.compile(r"#N/A|#NV|#[A-Z/0]+[!?]")
_STRAY_NUMBER = re.compile(r"(?<![\w.])\d")
_SAMPLE_LINES = 200

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """The data rows of a file, with their line numbers, and the header rows above them."""

    file_name: str
    headers: list[list[str]]
    rows: list[Row]
    columns: list[int]
    separator: str

    def name_of(self, column: int) -> str:
        return repr(self.headers[-1][column]) if self.headers else str(column)

    def find(self, column: str | int) -> int:
        """A column's position, from its name in any letter case or its number from 0."""
        if isinstance(column, int):
            if not 0 <= column < len(self.columns):
                last = len(self.columns) - 1
                raise InputError(f"{self.file_name} has no column {column}; use 0 to {last}")
            return self.columns[column]
        for header in self.headers:
            matches = [at for at in self.columns if _plain(header[at]) == _plain(column)]
            if len(matches) > 1:
                raise InputError(f"{self.file_name} has two columns {column!r}; rename one")
            if matches:
                return matches[0]
        if not self.headers:
            raise InputError(f"{self.file_name} has no header; give column numbers, from 0")
        names = [self.headers[-1][at] for at in self.columns]
        raise InputError(f"{self.file_name}: {unknown('column', column, names)}")

    def data_columns(self) -> list[int]:
        """The columns, without those that hold only text, such as remarks and time stamps."""

        def is_text(at: int) -> bool:
            filled = [cells[at] for _, cells in self.rows if cells[at]]
            # Without a name it could be the unit of the column before, which must not vary.
            harmless = bool(self.headers) or len(set(filled)) == 1
            return harmless and bool(filled) and all(_number(cell) is None for cell in filled)

        return [at for at in self.columns if not is_text(at)]

    def texts(self, column: int) -> list[str]:
        for line, cells in self.rows:
            if not cells[column]:
                raise self._at(line, column, "the cell is empty; fill it in or delete the row")
        return [cells[column] for _, cells in self.rows]

    def numbers(
        self,
        column: int,
        accept: Callable[[float], bool] = math.isfinite,
        wanted: str = "a finite number",
    ) -> Array:
        cells = self.texts(column)
        self._check_decimal_marks(column, cells)
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            value = _number(cell)
            if value is None or not accept(value):
                raise self._at(self.rows[row][0], column, f"found {cell!r}; write {wanted}")
            values[row] = value
        return values

    def _check_decimal_marks(self, column: int, cells: list[str]) -> None:
        commas = [row for row, cell in enumerate(cells) if "," in cell]
        if not commas:
            return
        grouped = all(_MAYBE_THOUSANDS.fullmatch(cells[row]) for row in commas)
        if any("." in cell for cell in cells) or (grouped and self.separator == ","):
            problem = f"the comma in {cells[commas[0]]!r} could mark decimals or thousands"
            mend = "save the numbers with decimal points and no grouping"
            raise self._at(self.rows[commas[0]][0], column, f"{problem}; {mend}")

    def _at(self, line: int, column: int, problem: str) -> InputError:
        return InputError(f"{self.file_name}, row {line}, column {self.name_of(column)}: {problem}")


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", name).casefold()


def _number(cell: str) -> float | None:
    cell = unicodedata.normalize("NFKC", cell).lower().replace("\N{MINUS SIGN}", "-")
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else _WORDS.get(cell)


def _separator(file_name: str, lines: list[str]) -> str:
    """The separator of the last lines, which are data and not titles."""
    sample = lines[-_SAMPLE_LINES:]
    sample = [re.sub(r'"[^"]*"', "0", line) for line in sample if re.search(r"\d", line)] or sample
    for separator in "\t;|":
        if 2 * sum(separator in line for line in sample) > len(sample) or separator in sample[-1]:
            return separator
    if "," not in sample[-1] and all(len(line.split()) > 1 for line in sample[-2:]):
        return " "
    data = [line for line in lines if _DECIMAL_COMMA_LINE.fullmatch(line)]
    if len(data) < len(lines) / 2 or all(re.fullmatch(r"[01],[01]|[^,]*", line) for line in data):
        return ","
    # Lines such as 15,188 are two whole numbers or one with a decimal comma. The header tells.
    first = lines.index(data[0])
    above = lines[first - 1] if first else ""
    if "," in above:
        return ","
    # A line of several words may be a title, so then the numbers themselves have to tell.
    if len(above.split()) == 1 or any(re.search(r"^[^,]*$|,0\d", line) for line in data):
        return ";"
    problem = f"{data[0]!r} could be one number or two"
    raise InputError(f"{file_name}: {problem}; add a header row with one word for each column")


def _is_comment(line: str) -> bool:
    return line.startswith("#") and not _SHEET_ERROR.match(line)


def _split(file: InputFile) -> tuple[list[Row], str]:
    lines = file.text().split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE)
    lines = ["" if _is_comment(line.lstrip()) else line for line in lines]
    if declared:
        lines[0] = ""
    filled = [line for line in lines if line.strip(" \t,;|")]
    if not filled:
        raise InputError(f"{file.path.name} is empty; it needs at least one row of numbers")
    separator = declared[1] if declared else _separator(file.path.name, filled)
    text = "\n".join(line.strip(" ") for line in lines)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{file.path.name}, row {reader.line_num}: {error}; mend it") from None
    # A lone quoted empty cell is a missing value. Any other row without content is a blank row.
    return [row for row in rows if any(row[1]) or lines[row[0] - 1].strip() == '""'], separator


def _first_data_row(rows: list[Row]) -> int:
    """Skip titles and headers: rows with words where the columns hold numbers."""
    sample = [cells for _, cells in rows[-_SAMPLE_LINES:]]
    found = Counter(
        at for row in sample for at, cell in enumerate(row) if _number(cell) is not None
    )
    numeric = {at for at, count in found.items() if 2 * count >= max(found.values())}

    def numbers_and_words(row: int) -> tuple[int, list[str]]:
        cells = [
            c for at, c in enumerate(rows[row][1]) if at in numeric and c.lower() not in _MISSING
        ]
        words = [cell for cell in cells if _number(cell) is None]
        return len(cells) - len(words), words

    counted = (numbers_and_words(row) for row in range(len(rows)))
    first = next(
        (row for row, (numbers, words) in enumerate(counted) if numbers > len(words)), None
    )
    if first is None:
        return len(rows)
    # A damaged first row must be reported, not taken for the header.
    while first > 0:
        numbers, words = numbers_and_words(first - 1)
        lone_value = len(numeric) == 1 and first > 1 and words and _STRAY_NUMBER.search(words[0])
        is_title = len(rows[first - 1][1]) <= min(numeric)
        if is_title or not (numbers or not words or lone_value or _SHEET_ERROR.match(words[0])):
            break
        first -= 1
    return first


@lru_cache(maxsize=4)
def read_table(file: InputFile) -> Table:
    rows, separator = _split(file)
    first = _first_data_row(rows)
    above, data = [cells for _, cells in rows[:first]], rows[first:]
    if not data:
        raise InputError(f"{file.path.name} has no rows of numbers; check that it is a CSV file")

    def used(cells: list[str]) -> int:
        return max((at + 1 for at, cell in enumerate(cells) if cell), default=1)

    width = Counter(used(cells) for _, cells in data).most_common(1)[0][0]
    width = max(width, used(above[-1]) if above and len(data[0][1]) >= used(above[-1]) else 0)
    for line, cells in data:
        if used(cells) > width:
            problem = f"{used(cells)} cells where the other rows have {width}; mend the row"
            raise InputError(f"{file.path.name}, row {line}: {problem}")
        cells.extend([""] * (width - len(cells)))
    headers = [cells for cells in above if used(cells) == width]
    # A column with an empty name is a margin, or the row numbers that pandas and R write.
    columns = [
        at
        for at in range(width)
        if (headers[-1][at] if headers else any(cells[at] for _, cells in data))
    ]
    return Table(file.path.name, headers, data, columns, separator)
