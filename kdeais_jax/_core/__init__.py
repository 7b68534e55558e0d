"""The problem, the settings, and the pure functions that make one iteration."""
