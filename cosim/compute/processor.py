"""The processor that kernels are compiled for: this one, unless Numba was told of another."""

from llvmlite import binding
from numba.core import config
from numba.core.codegen import get_host_cpu_features

NAME: str = binding.get_host_cpu_name() if config.CPU_NAME is None else config.CPU_NAME
"""`NUMBA_CPU_NAME` overrides it."""
FEATURES: str = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
"""Such as "+avx2,-avx512f". `NUMBA_CPU_FEATURES` overrides it, also if that is empty."""
