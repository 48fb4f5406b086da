"""Stage 5: which weights each client gets."""
