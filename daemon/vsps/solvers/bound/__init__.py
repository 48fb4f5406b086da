"""Lower bounds, from the Lagrangian relaxation."""
