"""The task graph of evaluation, and what the driver solves from its sums."""
