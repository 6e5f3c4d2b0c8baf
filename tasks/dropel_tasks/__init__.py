"""What a worker runs on one shard or one fold. Private: only `dropel` is public."""
