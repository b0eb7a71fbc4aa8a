"""The user's function: its state, what it can reach, and what its layers keep between calls."""
