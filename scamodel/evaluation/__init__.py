"""Values and gradients of many nodes at once, as one batched NumPy program."""
