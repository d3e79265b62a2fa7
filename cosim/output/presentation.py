"""The results that users hold: they print, tabulate, plot and report themselves."""

import html
import os
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim import metrics
from cosim.errors import InputError
from cosim.output.terminal import format_results, sections, warning_lines
from cosim.results import archive, model, rows
from cosim.results.model import Row

if TYPE_CHECKING:
    from pandas import DataFrame


class Results(model.Results):
    """Every scheduler at every point, in the scenario's order."""

    def __repr__(self) -> str:
        return "\n".join([format_results(self), *(f"* {line}" for line in warning_lines(self))])

    def _repr_html_(self) -> str:
        import pandas

        parts = []
        for title, table, _ in sections(self):
            frame = pandas.DataFrame(table).fillna("-")
            parts += [f"<p>{html.escape(title or 'Means with 95% intervals')}</p>"]
            parts += [frame.to_html(index=False, max_rows=200, border=0)]
        parts += [f"<p>* {html.escape(line)}</p>" for line in warning_lines(self)]
        # A notebook would typeset what stands between dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def to_dataframe(self) -> "DataFrame":
        """One row for each point, scheduler and metric."""
        return _frame(rows.mean_rows(self))

    def paired(self, baseline: str) -> "DataFrame":
        """Each scheduler minus the baseline, with the interval that the shared noise gives."""
        return _frame(rows.paired_rows(self, baseline))

    def replications(self) -> "DataFrame":
        """Each replication's value. Their mean, weighted by `weight`, is the result."""
        return _frame(rows.replication_rows(self))

    def terminals(self) -> "DataFrame":
        return _frame(rows.terminal_rows(self))

    def fairness(self) -> "DataFrame":
        """Jain's index over the terminals, and the worst of them."""
        return _frame(rows.fairness_rows(self))

    def trace(self) -> "DataFrame":
        """The slots that the scenario's `record` asked for, one row for each slot and terminal."""
        if not any(result.recorded for result in self):
            raise InputError("nothing was recorded; set it to a number of slots", "record")
        return _frame(rows.trace_rows(self))

    def distribution(self, name: str | None = None) -> "DataFrame":
        """The distribution of a metric that has a `quantile`.

        Returns
        -------
        DataFrame
            A row for each point, scheduler and `value`, with `ccdf`, the chance of more than that
            value, and its limits `ci95_low` and `ci95_high`.
        """
        return _frame(rows.distribution_rows(self, [self._having("distributions", name)]))

    def over_time(self, name: str | None = None) -> "DataFrame":
        """The time course of a metric that has `over_time`.

        Returns
        -------
        DataFrame
            A row for each point, scheduler and `slot`, with the `mean` and its limits `ci95_low`
            and `ci95_high`.
        """
        return _frame(rows.time_course_rows(self, [self._having("time_courses", name)]))

    def _having(self, kind: str, name: str | None) -> str:
        """That metric, or the first for which this kind of series was kept."""
        if (names := self.with_series(kind)) and name in (None, *names):
            return name or names[0]
        key = "quantile = 0.99" if kind == "distributions" else "over_time = true"
        remedy = f"it needs a metric of your own with {key}, whose values did not overflow"
        kept = f" (kept: {', '.join(names)})" if names else ""
        raise InputError(f"this was not kept for {name or 'any metric'}{kept}; {remedy}")

    def plot(self, metric: str | None = None, *, x: str | None = None, ax: Any = None) -> Any:
        """Draw a metric with pyplot, or into `ax`. Returns the axes; for several, an array.

        With `x`, another metric, each scheduler's sweep is one curve of the first against it.
        """
        from cosim.output.overview import overview
        from cosim.output.series_plots import trade_off

        metric = metrics.chosen(metric or self.headline, self.metric_names)
        if x is None:
            return _drawn(partial(overview, self, metric), ax)
        return _drawn(partial(trade_off, self, metric, metrics.chosen(x, self.metric_names)), ax)

    def plot_distribution(self, name: str | None = None, *, ax: Any = None) -> Any:
        """Draw `distribution(name)` with its band, as `plot` does."""
        from cosim.output.series_plots import distribution_plot

        return _drawn(partial(distribution_plot, self, self._having("distributions", name)), ax)

    def plot_over_time(self, name: str | None = None, *, ax: Any = None) -> Any:
        """Draw `over_time(name)` with its band, as `plot` does."""
        from cosim.output.series_plots import time_course_plot

        return _drawn(partial(time_course_plot, self, self._having("time_courses", name)), ax)

    def to_latex(self, metrics: str | Sequence[str] | None = None) -> str:
        """A `tabular` of these metrics; by default the headline and up to two more.

        Numbers are rounded as in the printed table, and names are escaped. It needs no package.
        """
        from cosim.output.latex import latex_table

        return latex_table(self, [metrics] if isinstance(metrics, str) else metrics)

    def plot_trace(self, which: int | str = 0, terminal: int = 0) -> Any:
        """Draw what `record` kept of `self[which]`. Returns an array of axes."""
        from cosim.output.plots import users_panels
        from cosim.output.trace_plot import trace_plot

        try:
            result = self[which]
        except KeyError as error:
            raise InputError(f"{error.args[0]}, or give a position") from None
        return np.array(trace_plot(self, result, terminal, users_panels(None)).axes)

    def report(self, path: str | os.PathLike[str], baseline: str | None = None) -> Path:
        """Write the page of `cosim report`."""
        from cosim.output.report import write_report

        write_report(self, page := Path(path).expanduser(), baseline)
        return page


def _drawn(draw: Callable[[Any], Any], ax: Any) -> Any:
    from cosim.output.plots import users_panels

    drawn = [axes for axes in draw(users_panels(ax)).axes if axes.get_visible()]
    return ax if ax is not None else drawn[0] if len(drawn) == 1 else np.array(drawn)


def _frame(table: Iterable[Row]) -> "DataFrame":
    import pandas

    frame = pandas.DataFrame(table)
    return frame.astype({name: float for name in frame if frame[name].isna().all()})


def load_results(folder: str | os.PathLike[str]) -> Results:
    """The results that `out` stored in a folder."""
    stored = archive.read_results(folder)
    return Results(stored.entries, stored.scenario, stored.provenance)
