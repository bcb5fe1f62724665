"""Monte Carlo outage in NumPy. Neither peer counts each user's, or each hop's."""

from typing import Any, NamedTuple

import numpy as np

_BLOCK = 2**14


class Model(NamedTuple):
    """`link` is b0, m, Ω and the power. `direct` has the mean SNRs of a direct link."""

    means: np.ndarray
    rate: float
    link: tuple[float, ...] | None = None
    m: float | None = None
    decoding: str = "in_order"
    amplifies: bool = False
    inrs: np.ndarray | None = None
    direct: np.ndarray | None = None

    @property
    def paths(self) -> list["Model"]:
        direct = (
            [] if self.direct is None else [Model(self.direct, self.rate, decoding=self.decoding)]
        )
        return [self, *direct]


def plain(trials: int, model: Model) -> float:
    """The usual formulas, in cache-sized blocks."""
    return _share_lost(_plainly, trials, model)


def tuned(trials: int, model: Model) -> float:
    """In float32, with a row for each user, no division by the interference, and sums in place."""
    return _share_lost(_tuned, trials, model)


def _share_lost(failures: Any, trials: int, model: Model) -> float:
    rng, blocks, lost = np.random.default_rng(0), -(-trials // _BLOCK), 0
    for _ in range(blocks):
        lost += np.count_nonzero(np.logical_and.reduce([failures(rng, x) for x in model.paths]))
    return lost / (blocks * _BLOCK)


def _link_snr(rng: Any, b0: float, m: float, omega: float, power: float) -> np.ndarray:
    direct = np.sqrt(rng.standard_gamma(m, _BLOCK, np.float32) * (omega / m))
    real, imag = rng.standard_normal((2, _BLOCK), np.float32) * b0**0.5
    return ((direct + real) ** 2 + imag**2) * power


def _link_fails(rng: Any, model: Model) -> Any:
    if model.link is None or model.amplifies:
        return False
    return _link_snr(rng, *model.link) < 2 ** (len(model.means) * model.rate) - 1


def _plainly(rng: Any, model: Model) -> np.ndarray:
    shape, m, noise = (_BLOCK, len(model.means)), model.m, np.ones((1, 1))
    snr = (rng.exponential(size=shape) if m is None else rng.gamma(m, 1 / m, shape)) * model.means
    if model.inrs is not None:
        noise = 1 + rng.exponential(size=(_BLOCK, len(model.inrs))) @ model.inrs[:, None]
    if model.amplifies:
        noise = noise + (noise + snr.sum(1, keepdims=True)) / _link_snr(rng, *model.link)[:, None]
    if model.decoding != "in_order":
        snr = -np.sort(-snr)
    with_later = snr[:, ::-1].cumsum(1)[:, ::-1]
    if model.decoding == "joint":
        fails = with_later / noise < 2 ** (model.rate * np.arange(shape[1], 0, -1)) - 1
    else:
        fails = snr / (noise + with_later - snr) < 2**model.rate - 1
    return fails.any(1) | _link_fails(rng, model)


def _tuned(rng: Any, model: Model) -> np.ndarray:
    shape, m, noise = (len(model.means), _BLOCK), model.m, np.ones(_BLOCK, np.float32)
    if m is None:
        snr = rng.standard_exponential(shape, np.float32) * model.means[:, None]
    else:
        snr = rng.standard_gamma(m, shape, np.float32) * (model.means / m)[:, None]
    for inr in () if model.inrs is None else model.inrs:
        noise += inr * rng.standard_exponential(_BLOCK, np.float32)
    if model.amplifies:
        noise += (noise + snr.sum(0)) / _link_snr(rng, *model.link)
    rows = list(snr)
    for end in range(len(rows) - 1, 0, -1) if model.decoding != "in_order" else ():
        for k in range(end):  # for a few rows, this is far quicker than a sort down the columns
            rows[k : k + 2] = np.maximum(*rows[k : k + 2]), np.minimum(*rows[k : k + 2])
    fails, heard = np.zeros(_BLOCK, bool), noise.copy()
    for count, own in enumerate(rows[::-1], 1):
        if model.decoding != "joint":
            fails |= own < (2**model.rate - 1) * heard
        heard += own
        if model.decoding == "joint":
            fails |= heard < 2 ** (count * model.rate) * noise
    return fails | _link_fails(rng, model)
