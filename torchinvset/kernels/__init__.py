"""Tensor functions as machine code: traced, differentiated, compiled, cached and looped."""
