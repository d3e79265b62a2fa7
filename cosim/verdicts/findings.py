"""What the checks have found out about one scheduler's metrics."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from cosim.results.verdicts import INFINITE, PROBABLY_INFINITE, WORDS

Part = tuple[int, str]
"""A plant entry, and a metric."""


@dataclass
class Findings:
    """The verdicts and warnings so far. A metric is *sound* as long as it has no verdict."""

    names: list[str]
    verdicts: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    exact: dict[str, float] = field(default_factory=dict)
    """The exact long-run means that are known."""
    heavy: set[str] = field(default_factory=set)
    """The metrics whose intervals have been called unreliable."""
    finite: set[Part] = field(default_factory=set)
    """Where the mean is proven finite, so that no sample may call it infinite."""
    light: set[Part] = field(default_factory=set)
    """Where theory rules a heavy tail out."""
    is_unsettled: bool = False
    shortfall: float = 0.0
    """The factor by which the run is too small to meet a rare cause often enough."""

    @property
    def sound(self) -> list[str]:
        return [name for name in self.names if name not in self.verdicts]

    @property
    def diverges(self) -> bool:
        return bool({INFINITE, PROBABLY_INFINITE} & set(self.verdicts.values()))

    def _sound_among(self, names: set[str]) -> list[str]:
        return [name for name in self.sound if name in names]

    def strike(self, names: Iterable[str], verdict: str, reason: str) -> None:
        """Give a verdict to those metrics that have none, so that they lose their numbers."""
        if new := self._sound_among(set(names)):
            self.verdicts |= dict.fromkeys(new, verdict)
            self.warnings.append(f"{WORDS[verdict]} ({', '.join(new)}): {reason}")

    def doubt(self, names: Iterable[str], reason: str) -> None:
        """Warn once that these metrics have heavy tails. They keep their numbers."""
        if new := self._sound_among(set(names) - self.heavy):
            self.heavy.update(new)
            self.warnings.append(f"heavy tails ({', '.join(new)}): {reason}")


class Notes:
    """Verdicts that wait to be reported. A verdict of None is a doubt.

    Metrics that share a reason then share a warning, and a proof comes before a doubt.
    """

    _ORDER = (INFINITE, PROBABLY_INFINITE, None)

    def __init__(self) -> None:
        self._names: dict[tuple[str | None, str], list[str]] = defaultdict(list)

    def add(self, verdict: str | None, reason: str, name: str) -> None:
        self._names[verdict, reason].append(name)

    def report(self, found: Findings) -> None:
        for verdict, reason in sorted(self._names, key=lambda key: self._ORDER.index(key[0])):
            if verdict is None:
                found.doubt(self._names[verdict, reason], reason)
            else:
                found.strike(self._names[verdict, reason], verdict, reason)
