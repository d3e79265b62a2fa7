"""Why a metric has no number."""

INFINITE = "infinite"
"""Proven from the scenario."""
PROBABLY_INFINITE = "probably infinite"
"""Judged from the run, or from a condition that is not a proof."""
SOLVER_FAILED = "solver failed"
OVERFLOWED = "overflowed"
"""Lost in round-off because something else diverged; the metric itself may be finite."""
UNSETTLED = "unsettled"
"""The run is far too short to reach the exact mean."""

WORDS = {
    INFINITE: "diverged",
    PROBABLY_INFINITE: "probably diverged",
    SOLVER_FAILED: "solver failed",
    OVERFLOWED: "overflowed",
    UNSETTLED: "unsettled",
}
"""What a table shows in the number's place, and a warning begins with."""
