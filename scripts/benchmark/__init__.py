"""What scripts/bench runs once it has built everything."""
