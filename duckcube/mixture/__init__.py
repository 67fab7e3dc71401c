"""What both densities share: a mixture's tables and kernels, its counts, and its rows in the model."""
