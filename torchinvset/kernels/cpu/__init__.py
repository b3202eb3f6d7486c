"""Kernels for the CPU: LLVM for traced programs, and Numba for a few hand-written loops.

A kernel works on a *buffer* of the shape `(columns, LANES)`. Each *lane* belongs to one sequence of
a scan, and each *column* holds one variable for all the lanes, so that vector instructions handle
several sequences at once. `assembly.py` writes the kernel for a small program, and `interpreter.py`
runs a large one. `machine_code.py` compiles and loads both, and `scan_loop.py` feeds them.
"""
