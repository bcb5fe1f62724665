"""Which groups send, when only their statistics are known."""
