"""What XLA makes of the library for an A100. Its compiler needs no device, and nothing is run."""
