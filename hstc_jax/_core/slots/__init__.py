"""What is asked of a slot, and the sum rate of what is found, for `csi`, `mimo` and `learn`."""
