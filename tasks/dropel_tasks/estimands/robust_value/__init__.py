"""The worst-case value of a policy. `estimand.py` is the way in."""
