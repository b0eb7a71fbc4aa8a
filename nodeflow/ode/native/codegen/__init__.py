"""From torch's operations to C++."""
