"""Every figure of the paper, and a verdict on each claim in its text."""
