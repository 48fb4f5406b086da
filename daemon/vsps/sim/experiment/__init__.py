"""Solver benchmarks and the experiment of the paper."""
