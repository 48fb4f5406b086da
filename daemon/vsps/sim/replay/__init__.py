"""The controller and its baselines on a demand trace, in virtual time."""
