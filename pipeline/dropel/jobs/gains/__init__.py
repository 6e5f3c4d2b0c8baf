"""Gains, separate shifts, targets, segments and hidden causes, as `evaluate` reports them."""
