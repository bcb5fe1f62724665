"""Exact outages."""
