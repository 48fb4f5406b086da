"""Stage 1: what is known now, and the problem to plan for."""
