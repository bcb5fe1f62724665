"""User scheduling and outage analysis for satellite uplinks through a ground relay.

Import the part that you need, as in `from hstc_jax import csi`:

- `channel`: decibels, fading distributions and their fits.
- `link`: distances, losses and link budgets.
- `sic`: SINRs and rates under successive interference cancellation.
- `csi`: scheduling for the highest sum rate, when each slot's SNRs are known.
- `cdi`: outage and the choice of groups, when only mean SNRs are known.
- `mimo`: both of those for a relay with several antennas.
- `system`: one model in which all the assumptions can be combined.
- `learn`: environments and baselines for learned schedulers.
- `files`: your own measurements and orbits.
- `sweep`: Monte Carlo sweeps over a grid, with their figures.
"""

__version__ = "0.1.0"
