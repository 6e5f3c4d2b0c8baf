"""The questions that a log can be asked. Each names its models, scores rows, and solves."""
