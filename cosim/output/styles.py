"""How plots look. Each line has its own marker and dashes, so that greyscale stays readable."""

import zlib
from collections.abc import Iterable
from functools import cache
from typing import Any

import matplotlib as mpl
import matplotlib.style
import numpy as np
from matplotlib.colors import to_rgb

# The colours are Okabe and Ito's, and then Paul Tol's.
_COLOURS = (
    *("#E69F00", "#009E73", "#0072B2", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#882255"),
    *("#999933", "#332288", "#44AA99", "#AA4499", "#117733", "#CC6677", "#6699CC", "#997700"),
    *("#225555", "#663333", "#EE8866", "#777777", "#CC3311", "#EE3377", "#8844EE", "#33BBEE"),
)
_MARKERS = "s^oDvPX<>*h"
_DASHES = (":", "--", "-", "-.", (0, (5, 1, 1, 1, 1, 1)))
_CHOICES, _TOO_ALIKE = 120, 0.19
LIMIT_STYLE: dict[str, Any] = {"color": "0.35", "linestyle": (0, (6, 3)), "marker": ""}
_OWN_STYLES = (
    *("round-robin", "aoi", "uoi", "uoi-csma", "uoi-whittle", "priority-csma", "learned"),
    *("tournament", "age-whittle", "fleet-optimal", "voi", "max-error", "max-weight", "periodic"),
    *("randomized", "aloha", "threshold", "uoi-adaptive", "uoi-optimal", "aoi-optimal"),
)
_KEY_LABELS = {
    "count": "Number of terminals, N",
    "subchannels": "Sub-channels, K",
    "success": "Success probability, p",
    "delay": "Delay (slots)",
    "window": "Contention window, W (mini-slots)",
    "rate": "Allowed update rate, ρ",
    "snr_db": "Mean SNR (dB)",
    "period": "Period (slots)",
}


def house_style() -> Any:
    """A context or decorator that shuts out a user's own settings, such as text.usetex."""
    return mpl.style.context(["default", {"pdf.fonttype": 42}])  # Publishers refuse Type 3 fonts.


def literal(text: object) -> str:
    """Escape a user's text, so that matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


def line_style(index: int) -> dict[str, Any]:
    choices = {"color": _COLOURS, "marker": _MARKERS, "linestyle": _DASHES}
    return {key: options[index % len(options)] for key, options in choices.items()}


@cache
def _distance(style: int, other: int) -> float:
    """How far apart two styles look, by their colours; much less if their markers are the same."""
    one, another = (np.array(to_rgb(line_style(at)["color"])) for at in (style, other))
    shared = [line_style(style)[key] == line_style(other)[key] for key in ("marker", "linestyle")]
    distance = np.linalg.norm((one - another) * (0.8, 1, 0.7)) + 0.01
    return float(distance * (0.1 if shared[0] else 1) * (0.8 if shared[1] else 1))


def styles_of(schedulers: Iterable[str]) -> dict[str, int]:
    """A name decides its style, the same in every plot, unless it would look like another."""
    names, spare = set(schedulers), len(_COLOURS) - len(_OWN_STYLES)
    usual = {name: at for at, name in enumerate(_OWN_STYLES) if name in names}
    for name in sorted(names - set(usual)):
        usual[name] = len(_OWN_STYLES) + zlib.crc32(name.encode()) % spare
    styles: dict[str, int] = {}

    def clearance(style: int) -> float:
        return min((_distance(style, other) for other in styles.values()), default=1.0)

    for place, (name, style) in enumerate(usual.items()):
        if place >= len(_COLOURS):
            style = _CHOICES + place
        elif clearance(style) < _TOO_ALIKE:
            style = max(range(_CHOICES), key=clearance)
        styles[name] = style
    return styles


def key_label(key: str) -> str:
    """A swept key in words."""
    first, *_, last = [key, key] if "." not in key else key.split(".")
    words = _KEY_LABELS.get(last)
    if words is None:
        parts = [part for part in key.split(".")[1:] if not part.isdecimal()] or [first]
        if "parameters" in parts[:-1]:  # The user's own name for it says all.
            parts = parts[parts.index("parameters") + 1 :]
        words = " ".join(parts).replace("_", " ")
        words = f"Parameter {words}" if len(words) < 3 else words[0].upper() + words[1:]
    entry = key.split(".")[1:2]
    if first == "plants" and entry not in ([], ["0"]):
        return f"{words}, plant entry {entry[0]}"
    return f"Downlink {words[0].lower()}{words[1:]}" if first == "downlink" != last else words
