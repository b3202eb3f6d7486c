"""Turn functions on tensors into machine code.

On small tensors, torch spends far longer on each call than on its arithmetic. So a function is run
once and recorded (`tracing.py`, with `rules.py` and `linear.py`) as a program on scalars, which can
be differentiated (`program.py`). The program becomes a *kernel*, a compiled function, for the CPU
(`cpu/`) or for a GPU (`cuda/`), and is kept on disk (`cache.py`). The rest of the library mostly
uses `scan.py`, which runs such a function along many sequences.
"""
