"""The optimum as a mixed-integer programme, solved by HiGHS."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp


def best_sum_rates(snr: np.ndarray, rate: float, counts: np.ndarray) -> np.ndarray:
    """The solver is told K and that the strongest user is in, and gets tight big-M constants."""
    sinr, rates = 2**rate - 1, []
    for row, count in zip(snr.astype(float), counts, strict=True):
        users = -np.sort(-row[row >= sinr])
        later = np.triu(np.tile(users, (len(users), 1)), 1)
        bearable = users / sinr - 1
        excess = np.maximum(np.minimum(later.sum(1), bearable[0]) - bearable, 0)
        constraints = [
            LinearConstraint(later + np.diag(excess), ub=bearable + excess),
            LinearConstraint(np.ones(len(users)), count, count),
        ]
        bounds = Bounds(np.arange(len(users)) == 0, 1)
        options = {"mip_rel_gap": 1e-6}
        found = milp(-users, constraints=constraints, integrality=1, bounds=bounds, options=options)
        rates.append(np.log2(1 - found.fun))
    return np.array(rates)
