"""The Gaussian-process surrogate of the limit state."""
