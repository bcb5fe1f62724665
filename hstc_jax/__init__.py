"""User scheduling and outage analysis for satellite uplinks through a ground relay.

Import the part you need: `from hstc_jax import channel, link, sic, csi, cdi, learn, files, sweep`.
"""

__version__ = "0.1.0"
