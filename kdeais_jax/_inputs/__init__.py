"""Distributions and dependence: the map from standard normal u to physical x."""
