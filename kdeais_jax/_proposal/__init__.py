"""Densities to draw from, and the choice of points to evaluate."""
