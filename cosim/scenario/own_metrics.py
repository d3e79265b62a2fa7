"""Reading the key `metrics`."""

import re
from collections.abc import Mapping
from typing import Any

from cosim.errors import InputError, located
from cosim.inputs.component import normal_key, shown, validated
from cosim.metrics import METRICS
from cosim.protocols.metric import OwnMetric

MAX_METRICS = 64
_HEADINGS = ("scheduler", "rank", "exact")


def metric_table(given: Any) -> dict[str, OwnMetric] | None:
    """None if there are none, which leaves the key out of a study's fingerprint."""
    if not isinstance(given, Mapping | None):
        example = '{ cost = "age + 10 * sent" }'
        raise InputError(f"should be a table such as {example}, but is {shown(given)}")
    if len(given or ()) > MAX_METRICS:
        raise InputError(f"has more than the limit of {MAX_METRICS} metrics; use fewer")
    table: dict[str, OwnMetric] = {}
    for name, metric in (given or {}).items():
        _check_name(name, list(table))
        is_table = isinstance(metric, Mapping) and "kind" not in metric
        keys = metric if is_table or isinstance(metric, OwnMetric) else {"value": metric}
        with located(name):
            table[name] = validated(OwnMetric, keys)
    return table or None


def _check_name(name: Any, earlier: list[str]) -> None:
    if not (isinstance(name, str) and re.fullmatch(r"[^\W\d_][\w-]{0,59}", name)):
        remedy = "use up to 60 letters, digits, _ and -, a letter first; `label` takes any text"
        raise InputError(f"{shown(name)} cannot name a metric; {remedy}")
    if normal_key(name) in (*METRICS, *_HEADINGS):
        taken = "a built-in metric" if normal_key(name) in METRICS else "a column of the tables"
        raise InputError(f"is the name of {taken}; rename it, as to my_{name}", name)
    if normal_key(name) in map(normal_key, earlier):
        raise InputError("given twice in different spellings; keep one", name)
