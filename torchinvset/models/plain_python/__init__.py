"""Run plain Python, written for one point, on a whole batch of tensors."""
