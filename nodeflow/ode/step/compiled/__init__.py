"""The Inductor engine, which compiles one whole step and leaves the loop to Python.

A plain `torch.compile` call checks its guards and passes through several wrappers, which together cost more
than a step of a small field. So Dynamo captures and guards the step once per solve (`binding`), and every
step then calls Inductor's code directly (`kernel`).
"""
