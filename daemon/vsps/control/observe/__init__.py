"""Stage 1: the latest value of every input, and what is stale."""
