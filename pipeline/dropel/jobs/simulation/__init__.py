"""Simulated logs whose true robust values are known."""
