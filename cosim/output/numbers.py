"""Estimates as text, with no more digits than their intervals support."""

import math
from collections.abc import Iterator

from cosim.results.model import Result
from cosim.results.statistics import Estimate
from cosim.results.verdicts import WORDS


def format_estimate(found: Estimate | None, signed: bool = False) -> str:
    if found is None:
        return "no value"
    sign = "+" if signed else ""
    if found.ci95 is None or found.half_width <= 1e-9 * abs(found.mean):
        return f"{found.mean:{sign}.4g}" + ("" if found.ci95 is None else " ± 0")
    low, high = found.ci95
    if abs((high - found.mean) - (found.mean - low)) > 0.2 * found.half_width:
        digits = min(8, max(2, 2 + _magnitude(found.mean) - _magnitude(found.half_width)))
        return f"{found.mean:{sign}.{digits}g} [{low:.{digits}g}, {high:.{digits}g}]"
    last = _magnitude(found.half_width) - 1
    if last >= -6 and abs(found.mean) < 1e7 and last < 7:
        decimals = max(0, -last)
        return f"{found.mean:{sign}.{decimals}f} ± {found.half_width:.{decimals}f}"
    digits = min(8, max(1, _magnitude(found.mean) - last))
    return f"{found.mean:{sign}.{digits}e} ± {found.half_width:.1e}"


def _magnitude(value: float) -> int:
    return math.floor(math.log10(abs(value))) if value else -300


def format_metric(result: Result, name: str) -> str:
    if name not in result.metrics:
        return "-"
    if name in result.verdicts:
        return WORDS[result.verdicts[name]]
    # Results of format 1 have only the warning.
    if result.metrics[name] is None and any(w.startswith("diverged") for w in result.warnings):
        return "diverged"
    return format_estimate(result.metrics[name])


def format_exact(result: Result, names: list[str]) -> dict[str, str]:
    """The cells of the row under a result's own."""
    return {name: f"{result.exact[name]:.6g}" if name in result.exact else "" for name in names}


def format_bounds(result: Result) -> Iterator[dict[str, str]]:
    """A row for each limit that applies."""
    for metric, bounds in [("uoi", result.bounds), *result.limits.items()]:
        cells = {}
        if bounds.lower and (found := result.metrics.get(metric)):
            error = f" ± {bounds.grid_error / bounds.lower:.2%}" if bounds.grid_error else ""
            spread = f" ± {found.half_width / bounds.lower:.1%}" if found.ci95 else ""
            cells["lower bound"] = f"{bounds.lower:.5g}{error}"
            cells["gap"] = f"{found.mean / bounds.lower - 1:+.1%}{spread}"
            cells["from"] = bounds.source or "one price"
        if bounds.upper is not None:
            cells["upper bound"] = f"{bounds.upper:.4g} ({bounds.theorem})"
        if cells:
            yield {"metric": metric, **cells}


def marked(name: str, warnings: list[str]) -> str:
    """A scheduler's name, with a star if its result has a warning."""
    return f"{name} *" if warnings else name
