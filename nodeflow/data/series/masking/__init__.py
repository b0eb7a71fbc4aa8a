"""Masks that say which cells of a series the network sees, and on which it is scored."""
