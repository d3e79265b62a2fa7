"""The plot of one metric over a study: bars for one point, and lines for a sweep."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cosim.errors import InputError
from cosim.output.numbers import format_metric, marked
from cosim.output.plots import WARNED, Curve, Panels, draw_curves, new_figure, place_legend
from cosim.output.styles import house_style, key_label, line_style, literal, styles_of
from cosim.results.model import Result, Results, cell, format_point

_MAX_PANELS = 6
_LOG_SPAN = 50


def scheduler_curves(
    results: Sequence[Result], key: str, metric: str, styles: dict[str, int] | None = None
) -> list[Curve]:
    """One curve for each scheduler, over a swept key."""
    curves, numeric = [], _is_numeric([result.point[key] for result in results])
    styles = styles or styles_of(result.scheduler for result in results)
    for name in dict.fromkeys(result.scheduler for result in results):
        own = [result for result in results if result.scheduler == name]
        own = sorted(own, key=lambda result: result.point[key]) if numeric else own
        x = [
            r.point[key] if numeric else literal(textwrap.fill(str(cell(r.point[key])), 20))
            for r in own
        ]
        y, warned = [r.metrics.get(metric) for r in own], [bool(r.warnings) for r in own]
        struck = [metric in r.metrics and r.metrics[metric] is None for r in own]
        curves.append(Curve(name, x, y, own[0].ideal, warned, styles[name], struck))
    return curves


def _label(results: Sequence[Result], metric: str) -> str:
    traits = next((r for r in results if metric in r.own), results[0]).traits(metric)
    return literal(textwrap.fill(traits.description, 45))


def _is_numeric(values: Sequence[Any]) -> bool:
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)


def _spans_decades(values: Sequence[Any]) -> bool:
    return bool(values) and _is_numeric(values) and 0 < _LOG_SPAN * min(values) <= max(values)


def _is_geometric(values: Sequence[Any]) -> bool:
    """Not so 1, 25, 50, 75, 100, which a log axis would crowd into its right end."""
    if not _spans_decades(values):
        return False
    ordered = sorted(set(values))
    return len(ordered) < 3 or bool(ordered[(len(ordered) - 1) // 2] < 0.3 * ordered[-1])


@house_style()
def overview(results: Results, metric: str, panels_for: Panels = new_figure) -> Figure:
    """A sweep is drawn over its longest key, in a panel for each setting of the others."""
    styles = styles_of(results.schedulers)
    if len(list(results.by_point())) == 1:
        figure, (axes,) = panels_for(1, 1, (6.4, 1.0 + 0.42 * len(results)))
        _draw_bars(axes, results.entries, metric, styles)
        return figure
    swept = {key: [r.point[key] for r in results] for key in results[0].point}
    key = max(swept, key=lambda k: (_is_numeric(swept[k]), len(set(map(repr, swept[k])))))
    groups: dict[str, list[Result]] = {}
    for result in results:
        others = format_point({name: value for name, value in result.point.items() if name != key})
        groups.setdefault(others, []).append(result)
    shown = list(groups)[:_MAX_PANELS]
    columns = min(len(shown), 2)
    figure, panels = panels_for(math.ceil(len(shown) / columns), columns, (6.6, 3.6))
    if len(panels) < len(shown):
        raise InputError(f"this sweep needs {len(shown)} panels; give a list of as many", "ax")
    means = [m.mean for title in shown for r in groups[title] if (m := r.metrics.get(metric))]
    for axes, title in zip(panels, shown, strict=False):
        if axes is not panels[0]:
            axes.sharey(panels[0])
        axes.set_yscale("log" if _spans_decades(means) else "linear")
        draw_curves(axes, scheduler_curves(groups[title], key, metric, styles))
        if _is_geometric(swept[key]):
            axes.set_xscale("log")
        place_legend(axes, "upper left", (1, 1))  # beside the lines, wherever they run
        axes.set(xlabel=literal(key_label(key)), ylabel=_label(results.entries, metric))
        axes.set_title(literal(textwrap.fill(title, 60)), fontsize=9, pad=10)
    for axes in panels[len(shown) :]:
        axes.set_visible(False)
    if len(groups) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(groups)} settings; the tables have all")
    return figure


def _draw_bars(axes: Axes, results: Sequence[Result], metric: str, styles: dict[str, int]) -> None:
    for row, result in enumerate(results):
        found = result.metrics.get(metric)
        low, high = (found and found.ci95) or (0, 0)
        if found:
            colour = "0.8" if result.ideal else line_style(styles[result.scheduler])["color"]
            axes.barh(row, found.mean, 0.6, color=colour)
        if found and found.ci95:
            axes.plot([low, high], [row, row], color="0.15", marker="|")
        end, text = max(high, found.mean if found else 0, 0), format_metric(result, metric)
        axes.annotate(text, (end, row), (6, 0), textcoords="offset points", va="center", fontsize=9)
    labels = [marked(literal(textwrap.fill(r.scheduler, 30)), r.warnings) for r in results]
    axes.set_yticks(range(len(results)), labels)
    axes.set_ylim(len(results) - 0.5, -0.5)
    axes.grid(False, axis="y")
    axes.margins(x=0.28)
    warned = f"   ({WARNED})" if any(result.warnings for result in results) else ""
    axes.set_xlabel(f"{_label(results, metric)}, with 95% intervals{warned}")
