"""The running process: schedule, solver workers, actuation, HTTP and metrics."""
