"""From observations to the next safe step. No I/O; the time is an argument."""
