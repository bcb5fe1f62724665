"""The same searches with no sort, in a few passes over the users for each one scheduled.

They serve more users than are worth writing a pass out for, and the callers that look the weakest
chain up by position. Their sums and comparisons are those of the sorted passes, bit for bit.
"""
