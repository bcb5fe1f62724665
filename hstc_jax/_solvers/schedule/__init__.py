"""Who sends in a slot whose channels are known."""
