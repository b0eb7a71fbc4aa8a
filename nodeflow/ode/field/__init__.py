"""The user's function: its state, what it can reach, and what its modules keep between calls."""
