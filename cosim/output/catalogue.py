"""`cosim list`: every kind, with its parameters and defaults."""

import inspect
import json
from collections.abc import Iterable, Iterator

from cosim.errors import InputError
from cosim.inputs.component import Settings
from cosim.inputs.registry import FAMILIES, find_kind, kinds
from cosim.protocols.link import Link
from cosim.protocols.plant import Plant
from cosim.protocols.scheduler import Scheduler
from cosim.scenario.model import Scenario

_SHARED_KEYS: dict[str, type[Settings]] = {"plants": Plant, "links": Link, "schedulers": Scheduler}


def _keys(model: type[Settings], names: Iterable[str]) -> Iterator[str]:
    for name in names:
        field = model.model_fields[name]
        default = None if field.is_required() else field.get_default(call_default_factory=True)
        shown = (
            " (required)"
            if field.is_required()
            else ""
            if default is None
            else f" = {json.dumps(default, default=str)}"
        )
        yield f"      {name + shown:<29} {field.description or ''}".rstrip()


def _kind(family: str, name: str) -> Iterator[str]:
    try:
        kind = find_kind(family, name)
    except InputError as error:  # one broken plug-in should not hide the rest
        yield f"  {name}: {error}"
        return
    shared = _SHARED_KEYS[family].model_fields if family in _SHARED_KEYS else {}
    summary = (inspect.getdoc(kind) or "").partition("\n")[0]
    own = [
        key
        for key, field in kind.model_fields.items()
        if key not in shared
        or field.description != shared[key].description
        or field.default != shared[key].default
    ]
    yield f"  {name}: {summary}"
    yield from _keys(kind, own)


def format_catalogue() -> str:
    lines = ["scenario", *_keys(Scenario, Scenario.model_fields)]
    for family in FAMILIES:
        lines += ["", family]
        if (base := _SHARED_KEYS.get(family)) is not None:
            lines += ["  (every kind)", *_keys(base, base.model_fields)]
        lines += [line for name in sorted(kinds(family)) for line in _kind(family, name)]
    return "\n".join(lines)
