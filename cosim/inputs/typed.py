"""Values as people type them: TOML, and also .8, 80%, bare words and MATLAB's matrices."""

import json
import math
import re
import tomllib
from contextlib import suppress
from typing import Any

from cosim.errors import InputError

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_QUOTED = r""""(?:[^"\\]|\\.)*"|'[^']*'"""
_MATRIX = re.compile(rf"\[\s*{NUMBER}(?:(?:\s*[,;]\s*|\s+){NUMBER})*[\s;]*\]")
_BARE = r"""\s*[^\s\[\]{}=,"'][^\[\]{}=,"]*=?"""  # A word may hold an apostrophe.
_TOKEN = re.compile(rf"""{_QUOTED}|{_MATRIX.pattern}|{_BARE}|\s+=?""")


def number(text: str) -> int | float | None:
    """The number in a text such as 3, .8 or 80%, or None if it is something else."""
    if found := re.fullmatch(rf"\s*({NUMBER})\s*(%?)\s*", text):
        digits, percent = found.groups()
        if percent:
            return float(f"{float(digits) / 100:.15g}")
        return int(digits) if digits.lstrip("+-").isdecimal() else float(digits)
    return None


def _as_toml(found: re.Match[str]) -> str:
    token = found[0].strip()
    if not token or token[0] in "\"'" or token.endswith("="):
        return token
    if token[0] == "[":
        parts = (row.strip() for row in token[1:-1].split(";"))
        rows = [[number(cell) for cell in re.split(r"[\s,]+", row)] for row in parts if row]
        return repr(rows if ";" in token else rows[0])
    if (value := number(token)) is not None:
        return repr(value)
    if token.lower() in ("true", "false", "inf", "nan"):
        return token.lower()
    return json.dumps(token, ensure_ascii=False)


def typed_value(text: str) -> Any:
    """A bare word is text, because shells remove quotes."""
    with suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(f"value = {text}")["value"]
    if re.fullmatch(r"\s*[+-]?\d+,\d+\s*", text):
        raise InputError(f"{text!r} could be one number or two; write a decimal point, or brackets")
    rewritten = _TOKEN.sub(_as_toml, text)
    for attempt in (rewritten, f"[{rewritten}]") if rewritten else ():
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(f"value = {attempt}")["value"]
    raise InputError(
        f"{text!r} cannot be read as a value; write it like 0.8, [uoi,aoi] or [1 0; 0 1]"
    )


def typed_path(text: str) -> Any:
    """A path is taken as it is, whatever commas, brackets or backslashes it holds."""
    if len(text) < 2 or text[0] != text[-1] or text[0] not in "\"'":
        return text
    with suppress(tomllib.TOMLDecodeError):
        if str(quoted := tomllib.loads(f"value = {text}")["value"]).isprintable():
            return quoted
    return text[1:-1]  # The backslashes in "C:\new\trace.csv" are no escapes.


def line_as_toml(line: str) -> str | None:
    """A TOML line `key = numbers`, with the numbers as TOML writes them."""
    if found := re.fullmatch(r"([^=#]+=)([\d\s.,;%eE+\[\]-]*\d[\s.,;%\]]*)(#.*)?", line):
        value = typed_value(found[2].strip())
        return None if "'" in repr(value) else f"{found[1]} {value!r}"
    return None


def stepped(first: float, step: float, last: float, most: int) -> list[int | float]:
    """Like MATLAB's first:step:last. More than `most` values are cut to one more."""
    count = math.floor((last - first) / step + 1e-9) + 1 if step else 0
    if count < 2:
        problem = f"from {first:g} to {last:g} in steps of {step:g} is no range"
        raise InputError(f"{problem}; write first:step:last, or {{ from, to, step }}")
    values = (first + n * step for n in range(min(count, most + 1)))
    unit = 12 - math.floor(math.log10(abs(step)))
    return [round(value, unit) for value in values]
