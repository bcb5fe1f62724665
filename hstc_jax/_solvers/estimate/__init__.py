"""Outages by importance sampling and conditional Monte Carlo."""
