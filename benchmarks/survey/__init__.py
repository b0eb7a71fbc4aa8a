"""The gradients of seeded random systems, against forward sensitivities from SciPy."""
