"""Per-sample steps: the parts of a solve once more, with a clock for each row of the batch.

One pass of the loop is a round, in which every unfinished row makes one attempt by the rules that it would
follow alone. Times are float64 NumPy arrays with an element for each row. A row that sits a round out has a
step of no length.
"""
