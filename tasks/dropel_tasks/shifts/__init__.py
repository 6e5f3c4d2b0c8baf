"""Shifts between parts of a log, and the shift that a worst case is."""
