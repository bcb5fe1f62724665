"""The same tasks in plain NumPy, as users write them, and in the fastest Numba that we can."""

import os

from llvmlite import binding

# Like XLA, LLVM leaves half of each AVX-512 register idle unless it is told not to.
if (_features := binding.get_host_cpu_features()).get("avx512f"):
    os.environ.setdefault("NUMBA_CPU_FEATURES", f"{_features.flatten()},-prefer-256-bit")
