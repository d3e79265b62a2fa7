"""The figures of `cosim reproduce`. Each is one or more scenarios, and a plot."""

from pathlib import Path

FIGURES = {
    "queue": ("queue",),
    "tradeoff": ("tradeoff",),
    "optimal": ("optimal",),
    "window": ("window",),
    "uoi": ("wiener",),
    "violation": ("wiener",),
    "cartpole": ("cartpole",),
    "beyond": ("beyond-wiener", "beyond-cartpole", "beyond-pair"),
}
"""The scenarios behind each figure."""


def scenario_file(name: str) -> Path:
    return Path(__file__).with_name("scenarios") / f"{name}.toml"
