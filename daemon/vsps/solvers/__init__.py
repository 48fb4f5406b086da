"""One algorithm a module. `registry.solve` is the entry point."""
