"""Stage 2: what the observations say about the near future."""
