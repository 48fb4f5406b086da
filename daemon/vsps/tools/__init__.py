"""What only commands use: the probe, the profiler, the connection check and the override client."""
