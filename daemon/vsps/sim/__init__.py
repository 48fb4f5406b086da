"""Simulated fleets, replay, baselines and the experiment of the paper."""
