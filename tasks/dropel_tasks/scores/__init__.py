"""Doubly robust scores, and the sums that shards return."""
