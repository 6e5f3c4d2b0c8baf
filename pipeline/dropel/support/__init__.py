"""Small helpers that know nothing of logs or policies."""
