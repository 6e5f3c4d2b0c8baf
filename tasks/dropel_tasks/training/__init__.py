"""Training a policy on scored rows. `learners.py` is the way in."""
