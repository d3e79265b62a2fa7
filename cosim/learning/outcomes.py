"""What `cosim.train` and `cosim.identify` return."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim.output.presentation import Results


@dataclass(frozen=True)
class Training:
    path: Path
    curve_file: Path
    evaluation: Results
    """On seeds used for neither training nor choosing the checkpoint."""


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
