"""The process: clock, schedule, solver workers, leadership and logs."""
