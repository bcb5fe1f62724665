"""What the Numba peers share. Calls of libm and of NumPy's generators would not vectorise."""

import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numba import config, njit

f32, u32, i32 = np.float32, np.uint32, np.int32
ZERO, ONE, HALF, LN2 = f32(0), f32(1), f32(0.5), f32(np.log(2))
# Draws in the innermost loop. From 64 to 256, times differ by less than the noise.
LANES = 128
UNROLLED = 10  # the number of users must be a multiple
_THREADS = ThreadPoolExecutor(config.NUMBA_NUM_THREADS)

inlined = njit(inline="always", error_model="numpy")
serial = njit(error_model="numpy", fastmath={"contract", "nnan", "nsz"}, nogil=True)


@inlined
def log(x: float) -> float:
    exponent = i32(i32(f32(x * f32(2**0.5)).view(i32) >> i32(23)) - i32(127))
    mantissa = i32(f32(x).view(i32) - i32(exponent << i32(23))).view(f32)
    s = (mantissa - ONE) / (mantissa + ONE)
    t = s * s
    return f32(exponent) * LN2 + s * (f32(2) + t * (f32(2 / 3) + t * (f32(0.4) + t * f32(0.2957))))


@inlined
def expm1(x: float) -> float:
    x = max(x, f32(-80))
    whole = np.floor(x * (ONE / LN2) + HALF)
    r = x - whole * LN2
    tail = f32(1 / 24) + r * (f32(1 / 120) + r * (f32(1 / 720) + r * f32(1 / 5040)))
    power = i32(i32(i32(whole) + i32(127)) << i32(23)).view(f32)
    return power * (r + r * r * (HALF + r * (f32(1 / 6) + r * tail))) + (power - ONE)


def generators(seed: int) -> np.ndarray:
    return np.random.default_rng(seed).integers(1, 2**32, (4, LANES), u32)


@inlined
def uniform(state: np.ndarray, lane: int) -> float:
    """In (0, 1), from a xoshiro128+ generator for each lane (Blackman and Vigna, 2021)."""
    a, b, c, d = state[0, lane], state[1, lane], state[2, lane], state[3, lane]
    drawn, c, d = u32(a + d), u32(c ^ a), u32(d ^ b)
    state[0, lane], state[1, lane] = a ^ d, b ^ c
    state[2, lane], state[3, lane] = c ^ u32(b << u32(9)), u32(d << u32(11)) | u32(d >> u32(21))
    return (f32(i32(drawn >> u32(1))) + HALF) * f32(2.0**-31)


@serial
def transpose(rows: np.ndarray, start: int, columns: np.ndarray) -> None:
    block = rows[start : start + LANES]
    for lane in range(len(block)):
        row = block[lane]
        for first in range(0, len(columns), UNROLLED):
            for i in range(UNROLLED):
                columns[np.uint64(first + i), lane] = row[np.uint64(first + i)]


def on_every_core(work: Callable[[slice], Any], count: int) -> list[Any]:
    """`work` on an equal share of `count` rows in each of several threads."""
    share = -(-count // config.NUMBA_NUM_THREADS)
    shares = (slice(start, min(start + share, count)) for start in range(0, count, share))
    return list(_THREADS.map(work, shares))


def check_vectorised(function: Any, loops: int) -> None:
    """Raise unless LLVM made vectors of at least this many loops of a function that has run."""
    for text in function.inspect_llvm().values():
        found = len(re.findall(r"^vector\.body[\w.]*:", text, re.MULTILINE))
        if found < loops:
            raise AssertionError(f"{function.__name__} has {found} vectorised loops, not {loops}")


def sorting_network(size: int) -> list[tuple[int, int]]:
    """Batcher's merge exchange (Knuth, The Art of Computer Programming, 5.2.2 M)."""
    powers = [2**k for k in reversed(range((size - 1).bit_length()))]
    rounds = []
    for p in powers:
        rounds += [(p, p, 0), *((p, q - p, p) for q in powers if q > p)]
    return [(i, i + gap) for p, gap, side in rounds for i in range(size - gap) if i & p == side]
