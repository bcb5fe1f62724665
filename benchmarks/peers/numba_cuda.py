"""GIUS as a GPU kernel, with a thread for each draw and its users in registers.

Like the other Numba peers, it ignores equal SNRs, the satellite and bad input.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cuda, float32, uint32

is_available = cuda.is_available
_THREADS, _MOST_BLOCKS = 128, 2048
_ZERO, _ONE, _INFINITY = np.float32(0), np.float32(1), np.float32(np.inf)


@functools.cache
def kernels(size: int, num_rates: int = 1) -> tuple[Any, Any]:
    """For arrays and for a sweep. The sizes are constants, so that the loops over users unroll."""
    rows = size + 1

    @cuda.jit(device=True, inline=True)
    def sum_rate(users: Any, top: float, sinr: float) -> float:
        sums, count, last, total = cuda.local.array(rows, float32), 0, _ZERO, _ZERO
        sums[0] = total
        while sinr * (_ONE + total) <= top and last < top:
            floor, weakest = sinr * (_ONE + total), _INFINITY
            for user in range(size):
                if (users[user] >= floor) & (users[user] > last):
                    weakest = min(weakest, users[user])
            count, last, total = count + 1, weakest, total + weakest
            sums[count] = total
        bearing = _ONE / sinr
        budget, last, total = top * bearing, top, top if count else _ZERO
        for left in range(count - 2, -1, -1):
            ceiling, strongest = budget - _ONE - sums[left], _ZERO
            for user in range(size):
                if (users[user] <= ceiling) & (users[user] < last):
                    strongest = max(strongest, users[user])
            budget = min(budget - strongest, strongest * bearing)
            last, total = strongest, total + strongest
        return math.log2(_ONE + total)

    @cuda.jit(fastmath=True)
    def of_arrays(snr: Any, sinr: float, rates: Any) -> None:
        users = cuda.local.array(size, float32)
        for draw in range(cuda.grid(1), len(rates), cuda.gridsize(1)):
            top = _ZERO
            for user in range(size):
                users[user] = snr[draw, user]
                top = max(top, users[user])
            rates[draw] = sum_rate(users, top, sinr)

    @cuda.jit(fastmath=True)
    def of_sweep(states: Any, sinrs: Any, trials: int, moments: Any) -> None:
        """Each thread has a xoshiro128+ generator (Blackman and Vigna, 2021), and its own sums."""
        thread, users = cuda.grid(1), cuda.local.array(size, float32)
        a, b, c, d = states[0, thread], states[1, thread], states[2, thread], states[3, thread]
        own = cuda.local.array((num_rates, 2), float32)
        for point in range(num_rates):
            own[point, 0] = own[point, 1] = _ZERO
        for _ in range(thread, trials, cuda.gridsize(1)):
            top = _ZERO
            for user in range(size):
                drawn, c, d = uint32(a + d), uint32(c ^ a), uint32(d ^ b)
                a, b, c = uint32(a ^ d), uint32(b ^ c), uint32(c ^ uint32(b << 9))
                d = uint32(uint32(d << 11) | (d >> 21))
                uniform = (float32(drawn >> 8) + float32(0.5)) * float32(2.0**-24)
                users[user] = float32(-20) * math.log(uniform)
                top = max(top, users[user])
            for point in range(num_rates):
                rate = sum_rate(users, top, sinrs[point])
                own[point, 0] += rate
                own[point, 1] += rate * rate
        for point in range(num_rates):
            for power in range(2):
                cuda.atomic.add(moments, (point, power, thread % _THREADS), own[point, power])

    return of_arrays, of_sweep


def _blocks(draws: int) -> int:
    return min(-(-draws // _THREADS), _MOST_BLOCKS)


def prepared_rates(snr: np.ndarray, sinr: np.float32) -> Callable[[], Any]:
    """A call that gives the sum rates. The arrays stay on the device, as ours do."""
    given, rates = cuda.to_device(snr), cuda.device_array(len(snr), np.float32)

    def call() -> Any:
        kernels(snr.shape[1])[0][_blocks(len(snr)), _THREADS](given, sinr, rates)
        cuda.synchronize()
        return rates

    return call


@functools.cache
def _states(threads: int) -> Any:
    return cuda.to_device(np.random.default_rng(0).integers(1, 2**32, (4, threads), np.uint32))


def sweep(size: int, sinrs: np.ndarray, trials: int) -> np.ndarray:
    """Each rate's mean sum rate and mean square, at a mean SNR of 20, on shared draws."""
    blocks, moments = (
        _blocks(trials),
        cuda.to_device(np.zeros((len(sinrs), 2, _THREADS), np.float32)),
    )
    given = _states(blocks * _THREADS), cuda.to_device(sinrs), trials, moments
    kernels(size, len(sinrs))[1][blocks, _THREADS](*given)
    return moments.copy_to_host().sum(2, dtype=float) / trials
