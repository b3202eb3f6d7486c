"""Write a program as a CUDA kernel, in which each thread runs one sequence of a scan.

In the source, `n7` is the value of node 7, and `s0`, `s1` and so on hold the state.
"""

from __future__ import annotations

import math
import struct

import numpy as np

from ..program import Node, Program

#: The C expression for each operation that is not simply a call of a function of the same name.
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

#: The fixed part of every kernel. Each table comes with its strides, from row to row and from
#: column to column.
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


def cuda_source(program: Program, state_width: int) -> str:
    """Return the source of the kernel `scan` for the program of a step.

    The program's first `state_width` inputs and outputs are the state. Its last two outputs are the
    step's `advance` and `stop`.
    """
    states = range(state_width)
    *outputs, advance, stop = program.outputs[state_width:]
    body = [_statement(program, state_width, *numbered) for numbered in enumerate(program.code)]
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
    """Return the kernel's `constants`: the program's own, and then its matrices row by row."""
    return np.concatenate([program.constants, *(matrix.ravel() for matrix in program.matrices)])


def _statement(program: Program, state_width: int, number: int, node: Node) -> str:
    """Return the C code that defines the variable of one node."""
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
    return f"const double n{number} = {_value(program, state_width, node)};"


def _value(program: Program, state_width: int, node: Node) -> str:
    """Return the C expression for a node whose value is a single number."""
    op, first, *_ = node
    if op == "input":
        return f"s{first}" if first < state_width else f"item[{first - state_width} * item_column]"
    if op == "constant":
        return f"constants[{first}]"
    if op == "literal" and math.isfinite(first):
        return repr(float(first))
    if op == "literal":  # NVRTC has no headers, and so no names for inf and NaN
        return f"__longlong_as_double((whole)0x{struct.pack('>d', first).hex()}ULL)"
    if op == "entry":
        return f"n{first}[{int(program.code[node[2]][1])}]"
    names = [f"n{operand}" for operand in node[1:]]
    return _FORMS[op].format(*names) if op in _FORMS else f"{op}({', '.join(names)})"
