"""One module for each algorithm. `solve.solve` is the entry point."""
