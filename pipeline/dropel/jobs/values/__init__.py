"""The robust values of policies, as the jobs ask for them and report them."""
