"""The policies to evaluate, and those that were learned and saved."""
