"""Results as rows, for DataFrames and CSV files. `cosim.Results` describes the columns."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from cosim.results.distributions import Series
from cosim.results.model import Bounds, Results, Row, cell
from cosim.results.statistics import Estimate


def _interval(found: Estimate | None, name: str = "mean") -> Row:
    low, high = (found and found.ci95) or (None, None)
    return {name: found and found.mean, "ci95_low": low, "ci95_high": high}


def mean_rows(results: Results) -> Iterator[Row]:
    varied = dict.fromkeys(key for result in results for key in result.settings | result.tuned)
    for result in results:
        settings = {key: cell((result.settings | result.tuned).get(key)) for key in varied}
        for name, found in result.metrics.items():
            bounds = result.bounds if name == "uoi" else Bounds()
            row = {
                **result.labels(),
                "metric": name,
                **_interval(found),
                "lower_bound": bounds.lower,
                "upper_bound": bounds.upper,
                "warnings": " | ".join(result.warnings),
                "exact": result.exact.get(name),
                "verdict": result.verdicts.get(name, ""),
                **({"family": result.family} if varied else {}),
            }
            # A setting that has the name of another column gets a prefix.
            yield row | {
                f"scheduler.{key}" if key in row else key: value for key, value in settings.items()
            }


def paired_rows(results: Results, baseline: str) -> Iterator[Row]:
    for result, reference in results.pairs(baseline):
        differences, sides = result.minus(reference), (result, reference)
        warnings = " | ".join(f"{r.scheduler}: {text}" for r in sides for text in r.warnings)
        for name in (name for name in result.metrics if name in reference.metrics):
            labels = {**result.labels(), "baseline": baseline, "metric": name}
            yield (labels | _interval(differences.get(name), "difference") | {"warnings": warnings})


def replication_rows(results: Results) -> Iterator[Row]:
    for result in results:
        labels = result.labels()
        for name, sample in result.samples.items():
            for index, (total, exposure) in enumerate(sample.T.tolist()):
                value = {"value": total / exposure if exposure else None, "weight": exposure}
                yield {**labels, "replication": index, "metric": name, **value}


def terminal_rows(results: Results) -> Iterator[Row]:
    for result in results:
        labels = result.labels()
        for name, values in result.per_terminal.items():
            for index in np.flatnonzero(~np.isnan(values)).tolist():
                yield {
                    **labels,
                    "terminal": index,
                    "metric": name,
                    "value": values[index].item(),
                }


def fairness_rows(results: Results) -> Iterator[Row]:
    for result in results:
        for name, values in result.per_terminal.items():
            find_worst = np.nanargmin if result.traits(name).higher_is_better else np.nanargmax
            worst = int(find_worst(values))
            # Jain's index is mean(x)² / mean(x²). Scaling keeps the squares from overflowing.
            scaled = values / (np.nanmax(np.abs(values)) or 1)
            jain = (
                np.nanmean(scaled) ** 2 / np.nanmean(scaled**2) if np.nanmax(np.abs(scaled)) else 1
            )
            yield {
                **result.labels(),
                "metric": name,
                "jain_index": float(jain),
                "worst_terminal": worst,
                "worst_value": values[worst].item(),
            }


def _series_rows(labels: Row, series: Series, x: str, y: str) -> Iterator[Row]:
    for at, *numbers in zip(*(column.tolist() for column in vars(series).values()), strict=True):
        cells = (number if math.isfinite(number) else None for number in numbers)
        yield {**labels, x: at, **dict(zip((y, "ci95_low", "ci95_high"), cells, strict=True))}


def distribution_rows(results: Results, names: Sequence[str]) -> Iterator[Row]:
    for result in results:
        for name in (name for name in names if name in result.distributions):
            labels = {**result.labels(), "metric": name}
            yield from _series_rows(labels, result.distributions[name], "value", "ccdf")


def time_course_rows(results: Results, names: Sequence[str]) -> Iterator[Row]:
    for result in results:
        for name in (name for name in names if name in result.time_courses):
            labels = {**result.labels(), "metric": name}
            yield from _series_rows(labels, result.time_courses[name], "slot", "mean")


def trace_rows(results: Results) -> Iterator[Row]:
    names = sorted({name for result in results for name in result.recorded} - {"slot"})
    for result in results:
        labels = result.labels()
        for at, slot in np.ndenumerate(result.recorded.get("slot", np.empty((0, 0)))):
            values = dict.fromkeys(names) | {
                name: column[at].item()
                for name, column in result.recorded.items()
                if name != "slot" and np.isfinite(column[at])
            }
            yield {**labels, "slot": int(slot), "terminal": at[1], **values}
