"""Readers, validation and encoding; rows, their units and folds, and the grid of rewards."""
