"""The algorithms of Xu et al., and the nearest-DC baseline."""
