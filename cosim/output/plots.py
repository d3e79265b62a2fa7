"""Plots that stay readable in greyscale: each line has its own marker and dashes."""

import io
import math
import textwrap
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cosim.inputs.files import write_atomically, write_keeping_old
from cosim.metrics import DESCRIPTIONS
from cosim.output.numbers import format_metric, marked
from cosim.results.model import Result, Results, cell, format_point
from cosim.results.statistics import Estimate

_COLOURS = ("#E69F00", "#009E73", "#0072B2", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
_MARKERS = "s^oDvPX<>*h"
_DASHES = (":", "--", "-", "-.", (0, (5, 1, 1, 1, 1, 1)))
LIMIT_STYLE: dict[str, Any] = {"color": "0.35", "linestyle": (0, (6, 3)), "marker": ""}
_MAX_PANELS = 6
_WARNED = "* has a warning"


@dataclass(frozen=True)
class Curve:
    label: str
    x: Sequence[Any]
    y: Sequence[Estimate | None]
    is_limit: bool = False
    warned: Sequence[bool] = ()
    style: int | None = None
    """Which colour, marker and dashes; the next free ones if left out."""


def house_style() -> Any:
    """A context or decorator that shuts out a user's own settings, such as text.usetex."""
    return mpl.style.context(["default", {"pdf.fonttype": 42}])  # publishers refuse Type 3 fonts


def literal(text: object) -> str:
    """Users' text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.6, 3.8)
) -> tuple[Figure, list[Axes]]:
    """`size` is that of one panel, in inches."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.9", linewidth=0.6)
        axes.set_axisbelow(True)
    return figure, panels


def line_style(index: int) -> dict[str, Any]:
    choices = {"color": _COLOURS, "marker": _MARKERS, "linestyle": _DASHES}
    return {key: options[index % len(options)] for key, options in choices.items()}


def draw_curves(axes: Axes, curves: Sequence[Curve]) -> None:
    """Lines with their 95% bands. A diverged point leaves a gap."""
    lines, styled = [], 0
    for curve in curves:
        style = (
            LIMIT_STYLE
            if curve.is_limit
            else line_style(styled if curve.style is None else curve.style)
        )
        styled += not curve.is_limit
        means = [found.mean if found else math.nan for found in curve.y]
        spacing = math.ceil(len(means) / 40)
        lines += axes.plot(curve.x, means, markersize=4, linewidth=1.3, markevery=spacing, **style)
        bands = [(found and found.ci95) or (math.nan, math.nan) for found in curve.y]
        low, high = zip(*bands, strict=True)
        axes.fill_between(curve.x, low, high, color=style["color"], alpha=0.25, linewidth=0)
        for x, y, warned in zip(curve.x, means, curve.warned, strict=False):
            if warned:
                axes.annotate("*", (x, y), xytext=(2, 1), textcoords="offset points")
    if all(isinstance(x, int) for x in curves[0].x):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    note = _WARNED if any(any(curve.warned) for curve in curves) else None
    labels = [literal(curve.label) for curve in curves]
    axes.legend(
        lines, labels, frameon=False, fontsize=9, handlelength=3, title=note, title_fontsize=8
    )


def place_legend(axes: Axes, corner: Any, anchor: tuple[float, float]) -> None:
    if (legend := axes.get_legend()) is not None:
        legend.set_loc(corner)
        legend.set_bbox_to_anchor(anchor)


def scheduler_curves(results: Sequence[Result], key: str, metric: str) -> list[Curve]:
    """One curve for each scheduler, over a swept key."""
    curves, numeric = [], _is_numeric([result.point[key] for result in results])
    for name in dict.fromkeys(result.scheduler for result in results):
        own = [result for result in results if result.scheduler == name]
        own = sorted(own, key=lambda result: result.point[key]) if numeric else own
        x = [
            r.point[key] if numeric else literal(textwrap.fill(str(cell(r.point[key])), 20))
            for r in own
        ]
        y, warned = [r.metrics.get(metric) for r in own], [bool(r.warnings) for r in own]
        curves.append(Curve(name, x, y, own[0].ideal, warned))
    return curves


def _is_numeric(values: Sequence[Any]) -> bool:
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)


@house_style()
def overview(results: Results, metric: str) -> Figure:
    """Bars for one point; for a sweep, lines over its longest key, in a panel for each setting."""
    axes_values = {key: [r.point[key] for r in results] for key in results[0].point}
    if len(list(results.by_point())) == 1:
        return _bars(results.entries, metric)
    key = max(
        axes_values,
        key=lambda k: (_is_numeric(axes_values[k]), len(set(map(repr, axes_values[k])))),
    )
    groups: dict[str, list[Result]] = {}
    for result in results:
        others = format_point({name: value for name, value in result.point.items() if name != key})
        groups.setdefault(others, []).append(result)
    shown = list(groups)[:_MAX_PANELS]
    columns = min(len(shown), 2)
    figure, panels = new_figure(math.ceil(len(shown) / columns), columns, (6.6, 3.6))
    for axes, title in zip(panels, shown, strict=False):
        draw_curves(axes, scheduler_curves(groups[title], key, metric))
        place_legend(axes, "upper left", (1, 1))  # beside the lines, wherever they run
        axes.set(xlabel=literal(key), ylabel=DESCRIPTIONS[metric])
        axes.set_title(literal(textwrap.fill(title, 60)), fontsize=9)
    for axes in panels[len(shown) :]:
        axes.remove()
    if len(groups) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(groups)} settings; the tables have all")
    return figure


def _bars(results: Sequence[Result], metric: str) -> Figure:
    figure, (axes,) = new_figure(size=(6.4, 1.0 + 0.42 * len(results)))
    for row, result in enumerate(results):
        found = result.metrics.get(metric)
        low, high = (found and found.ci95) or (0, 0)
        if found:
            axes.barh(row, found.mean, 0.6, color="0.8" if result.ideal else "#56B4E9")
        if found and found.ci95:
            axes.plot([low, high], [row, row], color="black", marker="|")
        end = max(high, found.mean if found else 0, 0)
        axes.annotate(
            format_metric(result, metric),
            (end, row),
            (6, 0),
            textcoords="offset points",
            va="center",
            fontsize=9,
        )
    labels = [marked(literal(textwrap.fill(r.scheduler, 30)), r.warnings) for r in results]
    axes.set_yticks(range(len(results)), labels)
    axes.set_ylim(len(results) - 0.5, -0.5)
    axes.grid(False, axis="y")
    axes.margins(x=0.28)
    warned = f"   ({_WARNED})" if any(result.warnings for result in results) else ""
    axes.set_xlabel(f"{DESCRIPTIONS[metric]}, with 95% intervals{warned}")
    return figure


def render(figure: Figure, file_type: str) -> bytes:
    # No date, so that files repeat.
    buffer, dates = io.BytesIO(), {"pdf": {"CreationDate": None}}
    with house_style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(buffer, format=file_type, dpi=160, metadata=dates.get(file_type))
    return buffer.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    write_atomically(path, render(figure, path.suffix.lstrip(".")))


@house_style()
def save_learning_curve(curve: dict[int, float], metric: str, path: Path) -> None:
    figure, (axes,) = new_figure()
    axes.plot(list(curve), list(curve.values()), **line_style(2), markersize=4)
    axes.set(xlabel="Iteration", ylabel=f"{DESCRIPTIONS[metric]}, on seeds not trained on")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    write_keeping_old(path, render(figure, "png"))
