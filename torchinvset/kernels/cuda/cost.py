"""Whether a program suits a GPU kernel, and what compiling that kernel costs.

The rates were measured with NVRTC 12.9 for sm_86, on 17 kernels of 30 to 15,000 nodes from maps,
flows, networks and orbit solves. The times are right to a factor of about 2.
"""

from __future__ import annotations

from ..program import Program

#: A thread's stack took at most a byte for each node. The driver reserves it for every thread that
#: the card can hold, which is up to one for each 100 kB of its memory. So at this limit a kernel
#: takes a tenth of the card.
_MOST_NODES = 10_000
#: A model with more operations than this has matrices that suit a GPU's BLAS better.
_MOST_OPERATIONS = 20_000
#: NVRTC compiles this many nodes in a second. It unrolls matrix products, so their terms count too.
_COMPILED_IN_A_SECOND = 2000
#: A compilation that is shorter than this is always worth its time, since the result is cached.
_UNNOTICED_SECONDS = 2.0
#: The speed of a compiled kernel on one core of a CPU.
_CPU_OPERATIONS_IN_A_SECOND = 2.5e10


def fits_a_thread(program: Program) -> bool:
    """Whether the program is small enough for a single thread of a GPU to run it."""
    return len(program.code) <= _MOST_NODES and program.operations <= _MOST_OPERATIONS


def compiling_work(program: Program) -> float:
    """Return the operations that a CPU core could do while NVRTC compiles, or 0 if that is quick.

    A run stays on the CPU until it has done that much work. So a short run never waits for a
    kernel, and a long one loses at most as much time again as the compilation takes.
    """
    seconds = (len(program.code) + program.matrix_terms) / _COMPILED_IN_A_SECOND
    return seconds * _CPU_OPERATIONS_IN_A_SECOND if seconds > _UNNOTICED_SECONDS else 0.0
