"""The compiled kernel: a warm min-cost flow, and simulated annealing on top of it."""
