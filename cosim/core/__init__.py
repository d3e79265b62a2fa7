"""Keeps the released import paths of the base classes, such as `cosim.core.link.Link`."""

import sys

from cosim import errors
from cosim.inputs import component
from cosim.protocols import link, loop, plant, scheduler

for _module in (component, errors, link, loop, plant, scheduler):
    sys.modules[f"{__name__}.{_module.__name__.rpartition('.')[2]}"] = _module
