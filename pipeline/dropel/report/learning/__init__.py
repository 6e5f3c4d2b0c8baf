"""What a result of `learn` says beyond its values."""
