"""Leader locks."""
