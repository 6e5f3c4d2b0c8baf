"""The robust values of policies, as `evaluate`, `learn` and `calibrate` ask for and report them."""
