"""Propensity, mean, localized and continuum models."""
