"""One validated model per job; each field is a Python argument, a flag and a config key."""
