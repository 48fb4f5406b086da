"""The default solver: an anytime search."""
