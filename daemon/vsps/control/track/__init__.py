"""Stage 2: what has become of earlier actions."""
