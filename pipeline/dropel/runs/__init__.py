"""Stored runs: folders, checkpoints, gates, history and monitoring."""
