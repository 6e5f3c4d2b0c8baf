"""What the worst case is, and what it looks like."""
