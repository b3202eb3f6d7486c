"""A program as a CUDA kernel, in which each thread takes one sequence of a scan to its end."""

from __future__ import annotations

import math
import struct

import numpy as np

from ..program import Node, Program

_FORMS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-{}",
    "freeze": "{}",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "eq": "{} == {}",
    "select": "{} != 0 ? {} : {}",
    "roundeven": "rint({})",
}

# Each table comes with its strides: from row to row, and from column to column.
_KERNEL = """typedef long long whole;
extern "C" __global__ void scan(
    const double* __restrict__ constants, whole sequences, whole direction,
    const whole* first, const whole* counts, whole* taken, whole* steps,
    double* states, whole state_row, whole state_column,
    const double* items, whole item_row, whole item_column,
    double* outputs, whole output_row, whole output_column) {{
  const whole row = (whole)blockIdx.x * blockDim.x + threadIdx.x;
  if (row >= sequences) return;
  whole left = counts[row], tried = 0;
  whole place = first[row] + (direction < 0 ? left - 1 : 0);
  double* state = states + row * state_row;
{load}
  while (left > 0) {{
    const double* item = items + place * item_row;
{body}
    ++tried;
    if ({stop} != 0) break;
    if ({advance} == 0) continue;
    double* output = outputs + place * output_row;
{write}
    place += direction;
    --left;
  }}
{store}
  taken[row] = counts[row] - left;
  steps[row] = tried;
}}
"""


def cuda_source(program: Program, updated: int) -> str:
    """For a scan's step, whose first `updated` inputs and outputs are its state."""
    states, (*outputs, advance, stop) = range(updated), program.outputs[updated:]
    body = [_statement(program, updated, *numbered) for numbered in enumerate(program.code)]
    body += [f"s{k} = n{program.outputs[k]};" for k in states]
    blocks = {
        "load": [f"double s{k} = state[{k} * state_column];" for k in states],
        "body": body,
        "write": [f"output[{k} * output_column] = n{node};" for k, node in enumerate(outputs)],
        "store": [f"state[{k} * state_column] = s{k};" for k in states],
    }
    text = {name: "\n".join(lines) for name, lines in blocks.items()}
    return _KERNEL.format(advance=f"n{advance}", stop=f"n{stop}", **text)


def constant_table(program: Program) -> np.ndarray:
    """The kernel's `constants`: the program's own, and then its matrices row by row."""
    return np.concatenate([program.constants, *(matrix.ravel() for matrix in program.matrices)])


def _statement(program: Program, updated: int, number: int, node: Node) -> str:
    op, *operands = node
    if op == "matrix":
        before = len(program.constants) + sum(m.size for m in program.matrices[: operands[0]])
        return f"const double* n{number} = constants + {before};"
    if op == "product":
        rows, length = program.matrices[program.code[operands[0]][1]].shape
        vector = ", ".join(f"n{each}" for each in operands[1:])
        return f"""double n{number}[{rows}];
{{ const double vector[] = {{{vector}}};
  for (int i = 0; i < {rows}; ++i) {{
    double sum = 0;
    for (int j = 0; j < {length}; ++j) sum += n{operands[0]}[i * {length} + j] * vector[j];
    n{number}[i] = sum;
  }} }}"""
    return f"const double n{number} = {_value(program, updated, node)};"


def _value(program: Program, updated: int, node: Node) -> str:
    op, first, *_ = node
    if op == "input":
        return f"s{first}" if first < updated else f"item[{first - updated} * item_column]"
    if op == "constant":
        return f"constants[{first}]"
    if op == "literal" and math.isfinite(first):
        return repr(float(first))
    if op == "literal":  # NVRTC has no headers, so no names for these
        return f"__longlong_as_double((whole)0x{struct.pack('>d', first).hex()}ULL)"
    if op == "entry":
        return f"n{first}[{int(program.code[node[2]][1])}]"
    names = [f"n{operand}" for operand in node[1:]]
    return _FORMS[op].format(*names) if op in _FORMS else f"{op}({', '.join(names)})"
