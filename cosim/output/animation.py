"""A GIF of the same carts under two schedulers."""

import io
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from cosim.compute.arrays import Array
from cosim.engine.block import Block
from cosim.engine.recorder import record
from cosim.errors import InputError, located, unknown
from cosim.inputs.files import check_writable, write_keeping_old
from cosim.scenario.identity import announce, readings
from cosim.scenario.model import Scenario
from cosim.scenario.points import single_point
from plants.cartpole import CartPole

_SUPERSAMPLING = 2
_CELL, _MARGIN, _HEADER, _FOOTER = (176, 78), 14, 46, 26
_COLUMNS = 2
_FALL_SLOTS = 8
_FRAME_MILLISECONDS = 50
_INK, _GHOST, _FLASH, _FALL, _FALLEN = "#1B2A41", "#56B4E9", "#F5A800", "#FAD9D2", "#B3261E"


def animate(
    scenario: Scenario, names: Sequence[str] | None, slots: int, carts: int, out: Path
) -> None:
    if out.suffix.lower() not in (".gif", ""):
        raise InputError(f"only a GIF can be written; name it {out.stem}.gif", "--out")
    point = single_point(scenario, "animate")
    announce(readings(scenario))
    plant = scenario.plants[0]
    labelled = {scheduler.label: scheduler for scheduler in point.scenario.schedulers}
    with located(file=scenario._file):
        if not isinstance(plant, CartPole):
            raise InputError(
                f"animate draws carts, not {plant.kind!r}; use cartpole", "plants.0.kind"
            )
        if names is None and len(labelled) < 2:
            raise InputError("animate compares two; add another", "schedulers")
    if names is None:
        names = [next(iter(labelled)), "uoi" if "uoi" in list(labelled)[1:] else list(labelled)[1]]
    for name in names:
        if name not in labelled:
            raise InputError(unknown("scheduler", name, labelled), "--schedulers")
    check_writable(out)

    traces = []
    for name in names:
        block = Block(point, labelled[name], 0, 1)
        block.play(point.warmup)
        traces.append(record(block, slots))
    shown = np.linspace(0, plant.count - 1, min(carts, plant.count)).round().astype(int)
    frames = [_frame(plant, names, traces, shown, slot) for slot in range(slots)]
    # One palette for all frames, taken from a sample of them, keeps the file small and steady.
    sample = np.concatenate([np.asarray(frame) for frame in frames[:: max(1, slots // 20)]])
    palette = Image.fromarray(sample).quantize(32, Image.Quantize.MAXCOVERAGE)
    first, *others = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    buffer = io.BytesIO()
    first.save(
        buffer, "GIF", save_all=True, append_images=others, duration=_FRAME_MILLISECONDS, loop=0
    )
    write_keeping_old(out, buffer.getvalue())


class _Pen:
    """Draws at a higher resolution, so that edges are smooth once the frame is reduced."""

    def __init__(self, width: int, height: int) -> None:
        self.image = Image.new("RGB", (width * _SUPERSAMPLING, height * _SUPERSAMPLING), "white")
        self._draw = ImageDraw.Draw(self.image)

    def line(self, ends: Sequence[float], colour: str, width: int) -> None:
        self._draw.line([end * _SUPERSAMPLING for end in ends], colour, width * _SUPERSAMPLING)

    def text(self, x: float, y: float, text: str, size: int) -> None:
        font = ImageFont.load_default(size * _SUPERSAMPLING)
        self._draw.text((x * _SUPERSAMPLING, y * _SUPERSAMPLING), text, _INK, font, anchor="mm")


def _frame(
    plant: CartPole, names: Sequence[str], traces: list[dict[str, Array]], shown: Array, slot: int
) -> Image.Image:
    side = _COLUMNS * _CELL[0] + 2 * _MARGIN
    height = _HEADER + math.ceil(len(shown) / _COLUMNS) * _CELL[1] + _FOOTER
    pen = _Pen(2 * side, height)
    pen.line((side, 8, side, height - _FOOTER), "#CCCCCC", 1)
    key = "dark: the cart    blue: the controller's estimate    amber: a delivery    red: it fell"
    pen.text(side, height - _FOOTER / 2, key, 12)
    for half, (name, trace) in enumerate(zip(names, traces, strict=True)):
        falls = trace["failed"][: slot + 1, : plant.count]
        pen.text((half + 0.5) * side, 15, name[:40], 16)
        pen.text(
            (half + 0.5) * side, 34, f"falls among {plant.count} carts: {int(falls.sum())}", 12
        )
        for place, cart in enumerate(shown):
            left = half * side + _MARGIN + place % _COLUMNS * _CELL[0]
            top = _HEADER + place // _COLUMNS * _CELL[1]
            rail, fell = top + _CELL[1] - 10, np.flatnonzero(falls[-_FALL_SLOTS:, cart])
            if fell.size:
                middle = top + _CELL[1] / 2
                pen.line((left + 4, middle, left + _CELL[0] - 4, middle), _FALL, _CELL[1] - 4)
            pen.line((left + 8, rail, left + _CELL[0] - 8, rail), "#999999", 1)
            # A failed cart restarts at once, so for a moment it is drawn as it would have ended.
            shown_slot = max(slot + 1 - _FALL_SLOTS, 0) + fell[-1] if fell.size else slot
            truth, estimate = (
                [trace[f"{source}_{d}"][shown_slot, cart] for d in (0, 2)]
                for source in ("state", "estimate")
            )
            if fell.size:
                _draw_cart(pen, plant, left, rail, truth[0], math.copysign(1.5, truth[1]), _FALLEN)
                continue
            _draw_cart(pen, plant, left, rail, estimate[0], estimate[1], _GHOST, bulk=6)
            _draw_cart(
                pen,
                plant,
                left,
                rail,
                truth[0],
                truth[1],
                _INK,
                flashes=trace["delivered"][slot, cart],
            )
    return pen.image.reduce(_SUPERSAMPLING)


def _draw_cart(
    pen: _Pen,
    plant: CartPole,
    left: float,
    rail: float,
    position: float,
    angle: float,
    colour: str,
    bulk: int = 0,
    flashes: bool = False,
) -> None:
    x = left + _CELL[0] / 2 + np.clip(position / plant.position_limit, -1, 1) * (_CELL[0] / 2 - 18)
    length = 52 + bulk
    tip = (x + length * math.sin(angle), rail - 8 - length * math.cos(angle))
    pen.line((x, rail - 8, *tip), colour, 3 + bulk)
    pen.line(
        (x - 13 - bulk, rail - 6, x + 13 + bulk, rail - 6), _FLASH if flashes else colour, 10 + bulk
    )
