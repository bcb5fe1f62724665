"""Check that the device which JAX sees gives right answers, and how quickly."""
