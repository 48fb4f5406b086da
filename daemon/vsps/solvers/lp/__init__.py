"""The request-distribution LP, and local search on top of it."""
