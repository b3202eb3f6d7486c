"""Kernels for the CPU: LLVM for traced programs, and Numba for a few hand-written loops."""
