"""The methods' coefficients, and the properties that are derived from them."""
