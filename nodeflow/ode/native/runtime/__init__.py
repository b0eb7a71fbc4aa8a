"""Building the compiled loop and its fields, and calling them."""
