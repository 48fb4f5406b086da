"""Stage 3: what the observations say about the near future, and the problem to plan for."""
