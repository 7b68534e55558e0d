"""What the package needs of JAX itself: compiling, pytrees, random numbers, small linear algebra."""
