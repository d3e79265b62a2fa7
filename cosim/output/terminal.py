"""Results as plain text tables."""

import shutil
from collections.abc import Iterator

from cosim.output.numbers import (
    BOUNDS_TITLE,
    format_bounds,
    format_estimate,
    format_exact,
    format_metric,
    format_tuning,
    marked,
)
from cosim.results.model import Result, Results, format_point

Row = dict[str, str]


def format_table(rows: list[Row], keys: int = 1) -> str:
    """Align rows as text.

    Columns that do not fit the screen continue in a table below, which repeats the first `keys`.
    """
    names = list(dict.fromkeys(name for row in rows for name in row))
    rows = [{name: name for name in names}, *rows]
    widths = {name: max(len(row.get(name, "-")) for row in rows) + 2 for name in names}
    limit, panels = shutil.get_terminal_size((110, 24)).columns, [names[: keys + 1]]
    for name in names[keys + 1 :]:
        if sum(widths[column] for column in (*panels[-1], name)) > limit:
            panels.append(names[:keys])
        panels[-1].append(name)

    def lines(panel: list[str]) -> Iterator[str]:
        for row in rows:
            if panel == panel[:keys] or any(row.get(name, "-") for name in panel[keys:]):
                yield "".join(row.get(name, "-").ljust(widths[name]) for name in panel).rstrip()

    return "\n\n".join("\n".join(lines(panel)) for panel in panels)


def _labels(result: Result) -> Row:
    labels = {key: str(value) for key, value in result.labels().items()}
    return labels | {"scheduler": marked(result.scheduler, result.warnings)}


def sections(
    results: Results, names: list[str] | None = None
) -> Iterator[tuple[str, list[Row], int]]:
    """Yield each table's title, its rows, and how many of its first columns name a row."""
    names, keys = names or results.metric_names, len(results[0].point) + 1
    rows, tuned = [], [result for result in results if result.tuned]
    for result in results:
        means = {name: format_metric(result, name) for name in names}
        rows.append(_labels(result) | (format_tuning(result, tuned)) | means)
        if set(result.exact) & set(names):
            label = dict.fromkeys(result.point, "") | {"scheduler": "  exact"}
            label |= dict.fromkeys(format_tuning(result, tuned), "")
            rows.append(label | format_exact(result, names))
    yield "", rows, keys
    bounds = [
        _labels(r) | row for r in results for row in format_bounds(r) if row["metric"] in names
    ]
    if bounds:
        yield BOUNDS_TITLE, bounds, keys + 1
    paired = [
        _labels(result) | {n: format_estimate(found[n], signed=True) for n in names if n in found}
        for result, found in (results.differences(results.baseline) if results.baseline else ())
    ]
    if paired:
        yield f"Paired differences from {results.baseline}", paired, keys


def format_results(results: Results, names: list[str] | None = None) -> str:
    tables = (
        f"{title}\n{format_table(rows, keys)}" for title, rows, keys in sections(results, names)
    )
    note = "Means with 95% intervals."
    for name in names or results.metric_names:
        if name in results.metric_names and (level := results.traits(name).quantile):
            note += f" {name} is a {level:.10g} quantile."
    if any(result.warnings for result in results):
        note += " * has a warning."
    return "\n\n".join([*tables, note]).removeprefix("\n")


def warning_lines(results: Results) -> Iterator[str]:
    for result in results:
        where = f" at {format_point(result.point)}" if result.point else ""
        yield from (f"{result.scheduler}{where}: {text}" for text in result.warnings)
