"""What `cosim.train` and `cosim.identify` return."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim.output.presentation import Results
from cosim.results.statistics import Estimate


@dataclass(frozen=True)
class Training:
    """The outcome of `cosim.train`, on seeds used for neither training nor choosing."""

    path: Path | None
    """The policy file; None if the trained controller was worse than the start."""
    curve_file: Path
    evaluation: Results
    """Of the trained policy."""
    start: Results
    """Of the scenario's own controller, or of none; and of `uoi`, if a scheduler was trained."""
    metric: str
    difference: Estimate | None
    """The trained policy minus the start, paired. None if either has no mean."""
    warnings: list[str]


@dataclass(frozen=True)
class Fit:
    path: Path
    degree: int
    rows: int
    errors: dict[int, float]
    """By the number of steps, the root mean square error on held-out data."""
    hold_errors: dict[int, float]
    warnings: list[str]
    reading: str = ""
    """What was read of a log: its format, the columns used and left out, and its rows."""

    def facts(self) -> dict[str, Any]:
        errors = [
            {"steps": steps, "identified": error, "hold": self.hold_errors[steps]}
            for steps, error in self.errors.items()
        ]
        facts = {"degree": self.degree, "rows": self.rows, "held_out_rms_error": errors}
        return facts | ({"reading": self.reading} if self.reading else {})
