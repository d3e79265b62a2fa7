"""What a run returns."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from cosim import metrics
from cosim.compute.arrays import Array
from cosim.errors import InputError, unknown
from cosim.metrics import Traits
from cosim.results.distributions import Series, quantile_difference
from cosim.results.statistics import Estimate, paired_difference, rare_difference

Row = dict[str, Any]


@dataclass(frozen=True)
class Bounds:
    """Limits on a metric; None where their assumptions do not hold."""

    lower: float | None = None
    grid_error: float | None = None
    """How much `lower` changes on a coarser grid."""
    upper: float | None = None
    theorem: str | None = None
    source: str | None = None
    """What `lower` rests on."""

    def known(self) -> Row:
        return {key: value for key, value in asdict(self).items() if value is not None}


@dataclass(frozen=True, eq=False)
class Result:
    """One scheduler at one point. A metric that does not apply is absent; see also `verdicts`."""

    scheduler: str
    point: dict[str, Any]
    metrics: dict[str, Estimate | None]
    warnings: list[str]
    warmup: int
    bounds: Bounds = Bounds()
    """On `uoi`, for every scheduler."""
    ideal: bool = field(default=False, repr=False)
    samples: dict[str, Array] = field(default_factory=dict, repr=False)
    per_terminal: dict[str, Array] = field(default_factory=dict, repr=False)
    recorded: dict[str, Array] = field(default_factory=dict, repr=False)
    exact: dict[str, float] = field(default_factory=dict)
    """The long-run means that are known without simulation."""
    verdicts: dict[str, str] = field(default_factory=dict)
    """Why a metric is None."""
    limits: dict[str, Bounds] = field(default_factory=dict)
    """By metric, the other lower bounds: above all those for schedulers that see only ages."""
    own: dict[str, Traits] = field(default_factory=dict, repr=False)
    """The label and the direction of each of the user's own metrics."""
    distributions: dict[str, Series] = field(default_factory=dict, repr=False)
    deviations: dict[str, Array] = field(default_factory=dict, repr=False)
    """Of each quantile, by group of replications; they give its paired differences."""
    time_courses: dict[str, Series] = field(default_factory=dict, repr=False)
    family: str = field(default="", repr=False)
    """The scheduler's label without the values of its own sweep."""
    settings: dict[str, Any] = field(default_factory=dict)
    """Those values."""
    tuned: dict[str, Any] = field(default_factory=dict)
    """The values that tuning has chosen."""

    def traits(self, metric: str) -> Traits:
        return self.own.get(metric) or metrics.METRICS[metric]

    @property
    def replications(self) -> int:
        return max((sample.shape[1] for sample in self.samples.values()), default=0)

    @property
    def gap(self) -> float | None:
        """How far `uoi` is above the lower bound, as a share of the bound."""
        uoi = self.metrics.get("uoi")
        return uoi.mean / self.bounds.lower - 1 if uoi and self.bounds.lower else None

    def minus(self, baseline: "Result") -> dict[str, Estimate]:
        """Paired differences, for the metrics that both have."""
        differences = {}
        for name in (name for name in self.samples if name in baseline.samples):
            pair = (self.samples[name], baseline.samples[name])
            own, other, metric = self.metrics[name], baseline.metrics[name], self.traits(name)
            is_count = metric.is_event or baseline.traits(name).is_event or metric.of == "episode"
            if own and other and not (own.ci95 and other.ci95):
                differences[name] = Estimate(own.mean - other.mean, None)
            elif own and other and is_count:
                differences[name] = rare_difference(*pair, own, other)
            else:
                differences[name] = paired_difference(*pair)
        for name in (name for name in self.deviations if name in baseline.deviations):
            if (own := self.metrics[name]) and (other := baseline.metrics[name]):
                pair = (self.deviations[name], baseline.deviations[name])
                differences[name] = quantile_difference(own, other, pair)
        return differences

    def labels(self) -> Row:
        point = {key: cell(value) for key, value in self.point.items()}
        return {**point, "scheduler": self.scheduler}


def metric_names(results: Sequence[Result]) -> list[str]:
    """In the order of display: the user's own, and then the built-in ones."""
    own = dict.fromkeys(name for result in results for name in result.own)
    return [*own, *metrics.ordered(name for result in results for name in result.metrics)]


def cell(value: Any) -> Any:
    """A swept value as one cell of a table."""
    return json.dumps(value) if isinstance(value, dict | list) else value


def format_point(point: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {cell(value)}" for key, value in point.items())


@dataclass(frozen=True, eq=False)
class Results:
    """Every scheduler at every point, in the scenario's order."""

    entries: list[Result]
    scenario: dict[str, Any] = field(repr=False)
    provenance: dict[str, Any] = field(repr=False)
    """Versions, the digests of input files, and the options of the run."""

    def __iter__(self) -> Iterator[Result]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, which: int | str) -> Result:
        """By position, or by scheduler if there is no sweep."""
        if isinstance(which, int):
            return self.entries[which]
        matches = [result for result in self if result.scheduler == which]
        if len(matches) > 1:
            raise KeyError(f"{which!r} ran at {len(matches)} points; use to_dataframe()")
        if not matches:
            raise KeyError(unknown("scheduler", which, self.schedulers))
        return matches[0]

    @property
    def schedulers(self) -> list[str]:
        return list(dict.fromkeys(result.scheduler for result in self))

    @property
    def metric_names(self) -> list[str]:
        return metric_names(self.entries)

    def traits(self, metric: str) -> Traits:
        """A metric's label and direction."""
        return next((result for result in self if metric in result.own), self[0]).traits(metric)

    def with_series(self, kind: str) -> list[str]:
        """The metrics that have "distributions", or "time_courses"."""
        return list(dict.fromkeys(name for result in self for name in getattr(result, kind)))

    @property
    def headline(self) -> str:
        return self.provenance["options"].get("metric") or self.metric_names[0]

    @property
    def readings(self) -> list[str]:
        """One line for each trace and reference, which says how it was understood."""
        return list(self.provenance.get("readings", ()))

    @property
    def baseline(self) -> str | None:
        return self.provenance["options"].get("baseline")

    def by_point(self) -> Iterator[list[Result]]:
        group: list[Result] = []
        for result in self:
            # A value may be swept twice, so a scheduler that comes again also begins a point.
            if group and (result.point != group[0].point or result.scheduler == group[0].scheduler):
                yield group
                group = []
            group.append(result)
        yield group

    def differences(self, baseline: str) -> Iterator[tuple[Result, dict[str, Estimate]]]:
        return ((result, result.minus(reference)) for result, reference in self.pairs(baseline))

    def pairs(self, baseline: str) -> Iterator[tuple[Result, Result]]:
        if baseline not in self.schedulers:
            raise InputError(unknown("scheduler", baseline, self.schedulers), "baseline")
        for group in self.by_point():
            reference = next((result for result in group if result.scheduler == baseline), None)
            for result in group:
                if reference is not None and result.scheduler != baseline:
                    yield result, reference

    def summary(self) -> Row:
        """What `--json` prints."""
        paired = dict(self.differences(self.baseline)) if self.baseline else {}
        entries = []
        for result in self:
            found = {name: value and asdict(value) for name, value in result.metrics.items()}
            entry = {"scheduler": result.scheduler, "point": result.point, "metrics": found}
            entry["warnings"] = result.warnings
            if bounds := result.bounds.known():
                entry["bounds"] = bounds | ({} if result.gap is None else {"gap": result.gap})
            if result.limits:
                entry["limits"] = {name: limit.known() for name, limit in result.limits.items()}
            optional = ("exact", "verdicts", "settings", "tuned")
            entry |= {key: part for key in optional if (part := getattr(result, key))}
            if result in paired:
                differences = {name: asdict(value) for name, value in paired[result].items()}
                entry["paired"] = {"baseline": self.baseline, "metrics": differences}
            entries.append(entry)
        return {"results": entries}
