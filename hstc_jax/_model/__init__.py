"""A system's parts, and the only code that knows how they combine: sample, decode and simulate."""
