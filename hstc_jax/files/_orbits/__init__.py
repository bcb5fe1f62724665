"""From an orbit file to the satellite that a relay follows, and the groups that it can serve."""
