"""The interval, the output times, and times that carry a gradient."""
