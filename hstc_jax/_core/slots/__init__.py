"""A slot's request and the search for its weakest chain, on which `csi` and `learn` both build.

The search needs no sort. Its sums and comparisons are those of `csi`'s sorted passes, bit for bit.
"""
