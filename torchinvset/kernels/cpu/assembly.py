"""Write a program as LLVM assembly, which works on several lanes at once in vector registers.

In the assembly, `%n7` is the value of node 7. Names such as `%n7.at` are steps on the way to it.
"""

from __future__ import annotations

import ctypes
import platform
import struct
from functools import cache

from ..program import Node, Program
from .products import BLOCK, product_function
from .remainder import fmod_declarations

#: The lanes in a kernel's buffer. They are enough to hide latencies, and few enough for the buffer
#: to stay in the first-level cache. This must be a multiple of every register width.
LANES = 24

#: LLVM's names for the operations that it has as instructions, comparisons and intrinsics.
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq"}
_INTRINSICS = {name: name for name in ("sqrt", "fabs", "floor", "ceil", "trunc")}
_INTRINSICS["roundeven"] = "rint"  # the same under the default rounding, and in every libm


def assembly(program: Program, state_width: int, features: str) -> str:
    """Return the assembly of `kernel(buffer, constants, rows)`, for a CPU with these features.

    The kernel runs the program on the first `rows` lanes. The buffer has a column for each input,
    and then one for each output, except that the first `state_width` outputs replace their inputs.
    In `constants`, the addresses of the packed matrices follow the program's constants.
    """
    writer = Writer(features)
    for number, node in enumerate(program.code):
        writer.node(f"%n{number}", node, program)
    arrays = "\n".join(writer.arrays)
    for position, number in enumerate(program.outputs):
        writer.store(f"%n{number}", output_column(program, state_width, position))
    body, declarations = "\n".join(writer.lines), "\n".join(sorted(writer.declarations))
    return f"""{declarations}
define void @kernel(ptr noalias %buffer, ptr noalias %constants, i64 %rows) #0 {{
entry:
{arrays}
br label %loop
loop:
%first = phi i64 [0, %entry], [%next, %loop]
%lanes = getelementptr double, ptr %buffer, i64 %first
{body}
%next = add i64 %first, {writer.width}
%more = icmp slt i64 %next, %rows
br i1 %more, label %loop, label %done
done:
ret void
}}
attributes #0 = {{ nounwind "min-legal-vector-width"="{64 * writer.width}" }}
"""


def output_column(program: Program, state_width: int, position: int) -> int:
    """Return the column of the buffer that receives the program's output at this position."""
    if position < state_width:
        return position
    return program.inputs + position - state_width


@cache
def vector_library() -> ctypes.CDLL | None:
    """Return glibc's libmvec, or None if the machine lacks it.

    It has sin, exp and so on for whole registers, which are several times faster than the usual
    ones.
    """
    if platform.machine() != "x86_64":
        return None
    try:
        return ctypes.CDLL("libmvec.so.1", ctypes.RTLD_GLOBAL)
    except OSError:
        return None


class Writer:
    """Collects the lines of assembly that work on one register, which holds `width` lanes.

    `lines` go into the body of the kernel, and `declarations` before the kernel.
    """

    def __init__(self, features: str) -> None:
        self.width = 8 if "+avx512f" in features else 4
        self.vector = f"<{self.width} x double>"
        self._library = vector_library() if "+avx2" in features else None
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        #: Lines for the kernel's entry, which set aside room on the stack.
        self.arrays: list[str] = []

    def node(self, name: str, node: Node, program: Program) -> None:
        """Write the lines that give the variable `name` the value of a node of the program."""
        op, vector, add = node[0], self.vector, self.lines.append
        if op == "input":
            add(f"{name}.at = getelementptr double, ptr %lanes, i64 {node[1] * LANES}")
            add(f"{name} = load {vector}, ptr {name}.at, align 8")
        elif op == "constant":
            # Without `volatile`, LLVM hoists every constant out of the loop, and then spills it.
            add(f"{name}.at = getelementptr double, ptr %constants, i64 {node[1]}")
            add(f"{name}.one = load volatile double, ptr {name}.at")
            self.broadcast(name, f"{name}.one")
        elif op == "literal":
            self.broadcast(name, "0x" + struct.pack(">d", node[1]).hex())
        elif op == "matrix":
            place = len(program.constants) + node[1]
            add(f"{name}.at = getelementptr double, ptr %constants, i64 {place}")
            add(f"{name} = load ptr, ptr {name}.at")
        elif op == "product":
            self._product(name, node, program)
        elif op == "entry":
            row = int(program.code[node[2]][1])
            add(f"{name}.at = getelementptr {vector}, ptr %n{node[1]}, i64 {row}")
            add(f"{name} = load {vector}, ptr {name}.at, align 8")
        else:
            compared = op == "select" and program.code[node[1]][0] in _COMPARISONS
            self.operation(name, op, [f"%n{operand}" for operand in node[1:]], compared)

    def operation(self, name: str, op: str, names: list[str], compared: bool = False) -> None:
        """Write the lines that apply an elementwise operation to the variables in `names`.

        `compared` says that the condition of a "select" comes straight from a comparison, whose
        mask can then be used as it is.
        """
        vector, add = self.vector, self.lines.append
        if op in _ARITHMETIC:
            add(f"{name} = {_ARITHMETIC[op]} contract {vector} {names[0]}, {names[1]}")
        elif op in ("neg", "freeze"):
            add(f"{name} = {'fneg' if op == 'neg' else op} {vector} {names[0]}")
        elif op in _COMPARISONS:
            add(f"{name}.is = fcmp {_COMPARISONS[op]} {vector} {names[0]}, {names[1]}")
            add(f"{name} = uitofp <{self.width} x i1> {name}.is to {vector}")
        elif op == "select":
            self._select(name, names, compared)
        elif op == "fmod":
            self.declarations.update(fmod_declarations(self.width))
            add(f"{name} = call {vector} @exact_fmod({vector} {names[0]}, {vector} {names[1]})")
        elif op in _INTRINSICS:
            self._call(name, f"llvm.{_INTRINSICS[op]}.v{self.width}f64", vector, names)
        else:
            self._call_math_library(name, op, names)

    def store(self, name: str, column: int) -> None:
        """Write the lines that store a variable in a column of the buffer."""
        self.lines.append(f"%out{column} = getelementptr double, ptr %lanes, i64 {column * LANES}")
        self.lines.append(f"store {self.vector} {name}, ptr %out{column}, align 8")

    def broadcast(self, name: str, value: str) -> None:
        """Write the lines that fill every lane of the variable `name` with one number."""
        vector, zeros = self.vector, f"<{self.width} x i32> zeroinitializer"
        self.lines.append(f"{name}.0 = insertelement {vector} poison, double {value}, i32 0")
        self.lines.append(f"{name} = shufflevector {vector} {name}.0, {vector} poison, {zeros}")

    def _product(self, name: str, node: Node, program: Program) -> None:
        """Write a matrix product, and let `name` point to its result.

        All products with one matrix share their arrays on the stack. That is safe because the
        entries of each product are read straight after it.
        """
        rows, length = program.matrices[program.code[node[1]][1]].shape
        vector, add = self.vector, self.lines.append
        blocks = (rows + BLOCK - 1) // BLOCK
        matrix, source, target = (f"%n{node[1]}{part}" for part in ("", ".in", ".out"))
        for array, count in (source, length), (target, blocks * BLOCK):
            line = f"{array} = alloca {vector}, i64 {count}"
            if line not in self.arrays:
                self.arrays.append(line)
        for place, operand in enumerate(node[2:]):
            add(f"{name}.{place} = getelementptr {vector}, ptr {source}, i64 {place}")
            add(f"store {vector} %n{operand}, ptr {name}.{place}, align 8")
        add(f"{name} = getelementptr {vector}, ptr {target}, i64 0")
        sizes = f"i64 {blocks}, i64 {length}"
        add(f"call void @product(ptr {matrix}, {sizes}, ptr {source}, ptr {target})")
        self.declarations.add(product_function(self.width))

    def _select(self, name: str, names: list[str], compared: bool) -> None:
        """Write a choice of `names[1]` where `names[0]` is nonzero, and of `names[2]` elsewhere."""
        vector = self.vector
        if compared:
            mask = f"{names[0]}.is"
        else:
            mask = f"{name}.if"
            self.lines.append(f"{mask} = fcmp une {vector} {names[0]}, zeroinitializer")
        choices = f"{vector} {names[1]}, {vector} {names[2]}"
        self.lines.append(f"{name} = select <{self.width} x i1> {mask}, {choices}")

    def _call_math_library(self, name: str, op: str, names: list[str]) -> None:
        """Write a call of libmvec's function `op`, or else one of the C library's for each lane."""
        # The vector function ABI names the instruction set, the width and each vector operand.
        instruction_set = "e" if self.width == 8 else "d"  # AVX-512 or AVX2
        symbol = f"_ZGV{instruction_set}N{self.width}{'v' * len(names)}_{op}"
        if hasattr(self._library, symbol):
            return self._call(name, symbol, self.vector, names)
        vector, so_far = self.vector, "poison"
        for lane in range(self.width):
            scalars = [f"{name}.{lane}.{place}" for place in range(len(names))]
            for scalar, source in zip(scalars, names, strict=True):
                self.lines.append(f"{scalar} = extractelement {vector} {source}, i32 {lane}")
            value = f"{name}.{lane}"
            self._call(value, op, "double", scalars)
            filled = name if lane == self.width - 1 else f"{value}.in"
            self.lines.append(
                f"{filled} = insertelement {vector} {so_far}, double {value}, i32 {lane}"
            )
            so_far = filled

    def _call(self, name: str, symbol: str, kind: str, names: list[str]) -> None:
        """Declare and call a function whose operands and result all have the LLVM type `kind`."""
        self.declarations.add(f"declare {kind} @{symbol}({', '.join([kind] * len(names))})")
        arguments = ", ".join(f"{kind} {each}" for each in names)
        self.lines.append(f"{name} = call {kind} @{symbol}({arguments})")
