"""Measuring the shifts that really occur, to choose a radius."""
