"""What it costs to run a program as one GPU kernel, before it has done any work.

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
_COMPILED_IN_A_SECOND = 2000  # nodes and terms of matrix products, which NVRTC unrolls
_UNNOTICED_SECONDS = 2.0  # a shorter compilation is always worth it, since its result is kept
_CPU_OPERATIONS_IN_A_SECOND = 2.5e10  # of a compiled kernel on one core


def fits_a_thread(program: Program) -> bool:
    return len(program.code) <= _MOST_NODES and program.operations <= _MOST_OPERATIONS


def compiling_work(program: Program) -> float:
    """The operations that a core could do while NVRTC compiles the program; 0 if that is quick.

    A run stays on the CPU until it has had that much work. So a short run never waits for a
    kernel, and a long one loses at most as much time again as the compilation takes.
    """
    seconds = (len(program.code) + program.matrix_terms) / _COMPILED_IN_A_SECOND
    return seconds * _CPU_OPERATIONS_IN_A_SECOND if seconds > _UNNOTICED_SECONDS else 0.0
