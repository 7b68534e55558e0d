"""What is asked: the inputs, their dependence, and the limits on the outputs."""
