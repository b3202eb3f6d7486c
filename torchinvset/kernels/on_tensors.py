"""Run a program with torch's own operations, one node at a time.

This is far slower than a kernel, but it needs no compilation, works on any device, and can be
followed by autograd. It serves programs that have been rewritten, and so have no other tensor form.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .program import Program
from .rowwise import CompiledRows
from .tracing import inlined, is_tracing

#: The operations that torch has under another name, or with another type of result.
_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    "lt": lambda a, b: (a < b).to(a.dtype),
    "le": lambda a, b: (a <= b).to(a.dtype),
    "eq": lambda a, b: (a == b).to(a.dtype),
    "select": lambda condition, a, b: torch.where(condition.bool(), a, b),
    "fabs": torch.abs,
    "roundeven": torch.round,
    "freeze": torch.detach,
}
#: A program is compiled once it has run this many nodes, which take about as long as compiling.
_NODES_BEFORE_COMPILING = 60_000


class Runnable:
    """A program that is `evaluated` at first, and compiled for the CPU once it is in heavy use."""

    def __init__(self, program: Program) -> None:
        self._program, self._nodes_run = program, 0
        self._kernel: CompiledRows | None = None

    def __call__(self, *arguments: Tensor) -> Tensor:
        """Return the `(n, m)` outputs for `(n, ·)` arguments."""
        program = self._program
        if is_tracing() or any(each.requires_grad or each.is_cuda for each in arguments):
            return evaluated(program, *arguments)
        self._nodes_run += len(program.code)
        if self._nodes_run < _NODES_BEFORE_COMPILING:
            return evaluated(program, *arguments)
        rows = torch.cat(arguments, 1)
        if self._kernel is None:
            example = rows.new_zeros(1, program.inputs, dtype=torch.float64)
            self._kernel = CompiledRows(partial(inlined, program), example, len(program.outputs))
        return self._kernel(rows).to(rows)


def operation(name: str) -> Callable[..., Tensor]:
    """Return the function of tensors for one of a program's elementwise operations."""
    return _OPERATIONS.get(name) or getattr(torch, name)


def evaluated(program: Program, *arguments: Tensor) -> Tensor:
    """Return the `(n, m)` outputs of a program for each of the n rows of the arguments.

    Inside a traced function, the program becomes a part of the trace.
    """
    if is_tracing():
        return inlined(program, *arguments)
    count = len(arguments[0])
    rows = torch.cat([each[:, None] if each.ndim == 1 else each for each in arguments], 1)
    leaves = {"input": rows.T.unbind(), "constant": rows.new_tensor(program.constants).unbind()}
    values: list[Any] = []
    for op, *operands in program.code:
        if op in leaves:
            value = leaves[op][operands[0]]
        elif op == "literal":
            value = rows.new_tensor(operands[0])
        elif op == "matrix":
            value = rows.new_tensor(program.matrices[operands[0]])
        elif op == "product":
            vector = torch.stack([values[each].expand(count) for each in operands[1:]])
            value = values[operands[0]] @ vector
        elif op == "entry":
            value = values[operands[0]][int(program.code[operands[1]][1])]
        else:
            value = operation(op)(*[values[each] for each in operands])
        values.append(value)
    return torch.stack([values[output].expand(count) for output in program.outputs], 1)
