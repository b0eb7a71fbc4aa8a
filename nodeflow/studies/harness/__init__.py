"""What the studies share: training a recipe, scoring it, and reporting."""
