"""One `run(settings, backend)` for each command."""
