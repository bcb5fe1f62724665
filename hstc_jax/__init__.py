"""User scheduling and outage analysis for satellite uplinks through a ground relay.

Import the part you need: channel, link, sic, csi, cdi, mimo, system, learn, files or sweep.
"""

__version__ = "0.1.0"
