"""The same tasks in plain NumPy, as users write them, and in the fastest Numba that we can."""

import os

from llvmlite import binding

if (_features := binding.get_host_cpu_features()).get("avx512f"):
    # Like XLA, LLVM leaves half of each AVX-512 register idle unless it is told not to.
    _tuning = "-prefer-256-bit"
    if binding.get_host_cpu_name().startswith("znver"):
        # On AMD's Zen 5, gather instructions make the outage peer five times as slow.
        _tuning += ",+prefer-no-gather"
    os.environ.setdefault("NUMBA_CPU_FEATURES", f"{_features.flatten()},{_tuning}")
