"""Loops that drive the core: compiled, replicated, or on the host."""
