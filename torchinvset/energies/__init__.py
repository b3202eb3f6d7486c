"""The machinery of the paper's method."""
