"""One iteration, and the methods that decide where it evaluates."""
