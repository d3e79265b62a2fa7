"""The plot of each figure, from the results of its scenarios.

`reproduce` finds the function that has the name of the figure.
"""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from cosim.metrics import DESCRIPTIONS
from cosim.output.overview import scheduler_curves
from cosim.output.plots import Curve, draw_curves, new_figure, place_legend
from cosim.output.styles import key_label, styles_of
from cosim.results.model import Result, Results
from cosim.results.statistics import Estimate, estimate

_COUNT = "plants.0.count"
_FLEET_SIZE = key_label(_COUNT)
_RATE = key_label("rate")
_UNDER_THE_CEILING = ("upper right", (1, 0.93))
_NAMES = {
    "round-robin": "Round robin",
    "aoi": "AoI index",
    "uoi": "UoI, centralized",
    "uoi-csma": "UoI, CSMA",
    "ideal": "Ideal link",
    "uoi-whittle": "Lagrangian index (ours)",
    "priority-csma": "Priority CSMA (ours)",
    "tournament": "Tournament (ours)",
    "learned": "Trained pair (ours)",
}


def _over_fleet_size(results: Results, metric: str) -> list[Curve]:
    curves = scheduler_curves(results.entries, _COUNT, metric)
    return [replace(c, label=_NAMES[c.label]) for c in curves]


def _draw(axes: Axes, curves: list[Curve], xlabel: str, ylabel: str) -> None:
    # The legend lists the curves from top to bottom.
    ordered = sorted(curves, key=lambda curve: -sum(found.mean for found in curve.y if found))
    draw_curves(axes, ordered)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.set_ylim(bottom=0)


def _one_panel(curves: list[Curve], xlabel: str, ylabel: str) -> Figure:
    figure, (axes,) = new_figure()
    _draw(axes, curves, xlabel, ylabel)
    return figure


def queue(results: Results) -> Figure:
    trace = {name: column[:, 0] for name, column in results[0].recorded.items()}
    slots, error = trace["slot"], (trace["state_0"] - trace["estimate_0"]) ** 2
    critical, sent = slots[trace["weight_0"] > 1], trace["delivered"] > 0
    figure, (upper, lower) = new_figure(2, size=(6.4, 2.1))
    upper.plot(slots, trace["scheduler_queue"], color="#0072B2")
    lower.plot(slots, error, color="0.2", linewidth=0.8)
    lower.plot(slots[sent], error[sent], "o", color="#D55E00", markersize=3, label="Delivery")
    for axes, name in ((upper, "Virtual queue, H"), (lower, "Squared error")):
        label = "Critical slots (weight 100)" if axes is upper else None
        axes.axvspan(critical[0], critical[-1], color="#F0E442", alpha=0.4, lw=0, label=label)
        axes.set(ylabel=name, xlim=(slots[0], slots[-1]))
        axes.legend(frameon=False, fontsize=9, loc="upper right")
    lower.set_xlabel("Slot")
    return figure


def _over_rate(results: list[Result], label: str, style: int) -> Curve:
    rates = [result.point["schedulers.0.rate"] for result in results]
    means, warned = [r.metrics["uoi"] for r in results], [bool(r.warnings) for r in results]
    return Curve(label, rates, means, warned=warned, style=style)


def tradeoff(results: Results) -> Figure:
    values = dict.fromkeys(result.point["schedulers.0.v"] for result in results)
    curves = [
        _over_rate([r for r in results if r.point["schedulers.0.v"] == v], f"V = {v}", style)
        for style, v in enumerate(values)
    ]
    return _one_panel(curves, _RATE, DESCRIPTIONS["uoi"])


def optimal(results: Results) -> Figure:
    names = {
        "aoi-optimal": "AoI-optimal",
        "uoi-adaptive": "Adaptive, V = 1",
        "uoi-optimal": "UoI-optimal",
    }
    curves = [
        _over_rate([r for r in results if r.scheduler == kind], label, styles_of([kind])[kind])
        for kind, label in names.items()
    ]
    return _one_panel(curves, _RATE, DESCRIPTIONS["uoi"])


def window(results: Results) -> Figure:
    curves = []
    for count in dict.fromkeys(result.point[_COUNT] for result in results):
        groups = [group for group in results.by_point() if group[0].point[_COUNT] == count]
        pairs = [
            [next(r for r in group if r.scheduler == n) for n in ("uoi-csma", "uoi")]
            for group in groups
        ]
        # Both ran on the same noise, so the ratio's interval comes from paired replications.
        ratios = [estimate(np.stack([r.samples["uoi"][0] for r in pair])) for pair in pairs]
        windows = [group[0].point["schedulers.0.window"] for group in groups]
        curves.append(
            Curve(f"N = {count}", windows, ratios, warned=[bool(p[0].warnings) for p in pairs])
        )
    figure = _one_panel(curves, key_label("window"), "Mean UoI, CSMA over centralized")
    axes = figure.axes[0]
    axes.set_xscale("log", base=2)
    axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    axes.set_ylim(bottom=1)
    return figure


def uoi(results: Results) -> Figure:
    return _one_panel(_over_fleet_size(results, "uoi"), _FLEET_SIZE, DESCRIPTIONS["uoi"])


def violation(results: Results) -> Figure:
    figure = _one_panel(
        _over_fleet_size(results, "violation"), _FLEET_SIZE, DESCRIPTIONS["violation"]
    )
    figure.axes[0].set_ylim(1e-5, 1e-1)
    figure.axes[0].set_yscale("log")
    return figure


def cartpole(results: Results) -> Figure:
    figure = _one_panel(
        _over_fleet_size(results, "steps_survived"), _FLEET_SIZE, "Steps survived, of 200"
    )
    place_legend(figure.axes[0], *_UNDER_THE_CEILING)
    return figure


def beyond(sources: Results, carts: Results, pair: Results) -> Figure:
    figure, (left, right) = new_figure(columns=2)
    first = [group[0] for group in sources.by_point()]
    lower = [Estimate(r.bounds.lower, None) if r.bounds.lower else None for r in first]
    bound = Curve("Lower bound", [r.point[_COUNT] for r in first], lower, is_limit=True)
    _draw(left, [*_over_fleet_size(sources, "uoi"), bound], _FLEET_SIZE, DESCRIPTIONS["uoi"])
    survival = [
        curve for part in (carts, pair) for curve in _over_fleet_size(part, "steps_survived")
    ]
    _draw(right, survival, _FLEET_SIZE, "Steps survived, of 200")
    place_legend(right, *_UNDER_THE_CEILING)
    left.set_title("Wiener sources", fontsize=11)
    right.set_title("CartPoles", fontsize=11)
    return figure
