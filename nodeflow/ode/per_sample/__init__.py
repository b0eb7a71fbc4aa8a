"""Per-sample steps, in which each row of the batch has its own times and step sizes.

The loop is the same. In one pass of it, every unfinished row makes one attempt by the rules that it would
follow alone, and the field is evaluated for all rows together. Times are float64 NumPy arrays with an element
for each row. A row that has finished, or whose attempt is rejected, gets a step of no length.
"""
