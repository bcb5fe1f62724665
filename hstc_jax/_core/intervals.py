"""95% confidence intervals, for NumPy and JAX arrays alike."""

from typing import Any

Z95 = 1.959963984540054

# The Poisson means at which 1, 2 or 3 events (or more) have a 5% probability.
_POISSON_FLOORS = (0.051293294387550536, 0.3553615106986621, 0.8176914471639535)


def binomial_interval(proportion: Any, trials: Any) -> tuple[Any, Any]:
    """Wilson's score interval: at zero events it is [0, 3.84/n], never a single point.

    Within three events of either end Wilson's inner limit covers too seldom, so the Poisson
    limit replaces it there.
    """
    xp = proportion.__array_namespace__()

    def limits(p: Any) -> tuple[Any, Any]:
        shift = Z95**2 / trials
        outer = p + shift / 2 + xp.sqrt(shift * (p * (1 - p) + shift / 4))
        low = p * p / outer  # the product of the two roots gives this one without cancellation
        for events, floor in enumerate(_POISSON_FLOORS, start=1):
            low = xp.where(p * trials < events + 0.5, xp.minimum(low, floor / trials), low)
        return low, outer / (1 + shift)

    low, high = limits(proportion)
    return low, xp.where(proportion > 0.5, 1 - limits(1 - proportion)[0], high)
