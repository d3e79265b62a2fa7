"""What `cosim.train` and `cosim.identify` return."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim.output.presentation import Results
from cosim.results.statistics import Estimate


@dataclass(frozen=True)
class Training:
    """What `cosim.train` returns, judged on seeds that served neither to train nor to choose.

    Attributes
    ----------
    path : Path or None
        The policy file. It is None if a controller was trained and did significantly worse than the
        start, in which case nothing was saved.
    curve_file : Path
        The learning curve, as a PNG file.
    evaluation : Results
        The results of the trained policy.
    start : Results
        The results before training, on the same noise. The controller is the scenario's own, or no
        control if it had none. If a scheduler was trained, the one to beat is `uoi`.
    metric : str
        The metric that was optimized.
    difference : Estimate or None
        The trained policy minus the start in `metric`, paired, and averaged over the points of a
        sweep. It is None if either has no mean.
    warnings : list of str
        Whether there was no significant gain, and the warnings of `evaluation`.
    """

    path: Path | None
    curve_file: Path
    evaluation: Results
    start: Results
    metric: str
    difference: Estimate | None
    warnings: list[str]


@dataclass(frozen=True)
class Fit:
    """What `cosim.identify` returns.

    Attributes
    ----------
    path : Path
        The model file.
    degree : int
        The degree of the polynomial.
    rows : int
        The number of rows of data, with those that were held out.
    errors : dict of int to float
        The prediction error after 1 step and after `horizon` steps, by the number of steps. It is
        √(mean of Σ_d (x_d − x̂_d)²) over the held-out rows, in the units of the state.
    hold_errors : dict of int to float
        The same for an estimate that is simply held, which a useful model has to beat.
    warnings : list of str
        Doubts about a log, such as a constant column or an action that follows from the state.
    reading : str
        What was read of a log: its format, the columns used and left out, and its rows.
    """

    path: Path
    degree: int
    rows: int
    errors: dict[int, float]
    hold_errors: dict[int, float]
    warnings: list[str]
    reading: str = ""

    def facts(self) -> dict[str, Any]:
        """Return what `cosim identify --json` prints, which the model file also keeps."""
        errors = [
            {"steps": steps, "identified": error, "hold": self.hold_errors[steps]}
            for steps, error in self.errors.items()
        ]
        facts = {"degree": self.degree, "rows": self.rows, "held_out_rms_error": errors}
        return facts | ({"reading": self.reading} if self.reading else {})
