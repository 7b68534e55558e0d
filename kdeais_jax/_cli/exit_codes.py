"""What the command tells the shell."""

CONVERGED, TROUBLE, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 1, 2, 3, 130
