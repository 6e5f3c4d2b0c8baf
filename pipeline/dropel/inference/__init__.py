"""Runs any estimand by cross-fitting, and draws conclusions from its estimates."""
