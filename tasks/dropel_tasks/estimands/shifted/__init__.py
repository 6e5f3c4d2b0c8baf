"""Gains, and values under other sets than the paper's. `estimand.py` is the way in."""
