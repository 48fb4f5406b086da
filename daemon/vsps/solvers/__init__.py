"""One algorithm a module. `solve.solve` is the entry point."""
