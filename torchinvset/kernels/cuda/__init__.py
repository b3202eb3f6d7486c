"""Kernels for a GPU: CUDA source from a traced program, compiled by NVRTC."""
