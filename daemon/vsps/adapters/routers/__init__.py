"""Systems that split traffic by weights."""
