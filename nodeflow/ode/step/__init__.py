"""One step: its arithmetic, its error, and the outputs and events inside it."""
