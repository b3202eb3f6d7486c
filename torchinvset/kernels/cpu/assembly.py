"""A program as LLVM assembly, which works on several rows at once in vector registers."""

from __future__ import annotations

import ctypes
import platform
import struct
from functools import cache

from ..program import Node, Program
from .products import BLOCK, product_function
from .remainder import fmod_declarations

LANES = 24  # rows in a kernel's buffer: enough to hide latencies, and within the first cache

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq"}
_INTRINSICS = {name: name for name in ("sqrt", "fabs", "floor", "ceil", "trunc")}
_INTRINSICS["roundeven"] = "rint"  # the same under the default rounding, and in every libm


def assembly(program: Program, updated: int, features: str) -> str:
    """The function `kernel(buffer, constants, rows)`, for a CPU with these features.

    The buffer has `LANES` numbers for each input, and after those for each output, except that
    the first `updated` outputs replace their inputs. The addresses of the packed matrices follow
    the constants.
    """
    writer = Writer(features)
    for number, node in enumerate(program.code):
        writer.node(f"%n{number}", node, program)
    arrays = "\n".join(writer.arrays)
    for position, number in enumerate(program.outputs):
        writer.store(
            f"%n{number}", position if position < updated else program.inputs + position - updated
        )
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


@cache
def vector_library() -> ctypes.CDLL | None:
    """glibc's sin, exp and so on for whole registers, which are several times faster."""
    try:
        return (
            ctypes.CDLL("libmvec.so.1", ctypes.RTLD_GLOBAL)
            if platform.machine() == "x86_64"
            else None
        )
    except OSError:
        return None


class Writer:
    """Lines of assembly that work on one register of rows."""

    def __init__(self, features: str) -> None:
        self.width = 8 if "+avx512f" in features else 4
        self.vector = f"<{self.width} x double>"
        self._library = vector_library() if "+avx2" in features else None
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        #: Lines for the kernel's entry, which set aside room on the stack.
        self.arrays: list[str] = []

    def node(self, name: str, node: Node, program: Program) -> None:
        op, vector, add = node[0], self.vector, self.lines.append
        if op == "input":
            add(f"{name}.at = getelementptr double, ptr %lanes, i64 {node[1] * LANES}")
            add(f"{name} = load {vector}, ptr {name}.at, align 8")
        elif op == "constant":  # volatile, or every constant is hoisted and then spilled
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
            self._library_call(name, op, names)

    def store(self, name: str, column: int) -> None:
        self.lines.append(f"%out{column} = getelementptr double, ptr %lanes, i64 {column * LANES}")
        self.lines.append(f"store {self.vector} {name}, ptr %out{column}, align 8")

    def broadcast(self, name: str, value: str) -> None:
        vector, zeros = self.vector, f"<{self.width} x i32> zeroinitializer"
        self.lines.append(f"{name}.0 = insertelement {vector} poison, double {value}, i32 0")
        self.lines.append(f"{name} = shufflevector {vector} {name}.0, {vector} poison, {zeros}")

    def _product(self, name: str, node: Node, program: Program) -> None:
        """Products with one matrix share their arrays, since their entries are read at once."""
        rows, length = program.matrices[program.code[node[1]][1]].shape
        vector, blocks, add = self.vector, -(-rows // BLOCK), self.lines.append
        matrix, source, target = (f"%n{node[1]}{part}" for part in ("", ".in", ".out"))
        for array, count in (source, length), (target, blocks * BLOCK):
            if (line := f"{array} = alloca {vector}, i64 {count}") not in self.arrays:
                self.arrays.append(line)
        for place, operand in enumerate(node[2:]):
            add(f"{name}.{place} = getelementptr {vector}, ptr {source}, i64 {place}")
            add(f"store {vector} %n{operand}, ptr {name}.{place}, align 8")
        add(f"{name} = getelementptr {vector}, ptr {target}, i64 0")
        sizes = f"i64 {blocks}, i64 {length}"
        add(f"call void @product(ptr {matrix}, {sizes}, ptr {source}, ptr {target})")
        self.declarations.add(product_function(self.width))

    def _select(self, name: str, names: list[str], compared: bool) -> None:
        vector, mask = self.vector, f"{names[0]}.is" if compared else f"{name}.if"
        if not compared:
            self.lines.append(f"{mask} = fcmp une {vector} {names[0]}, zeroinitializer")
        choices = f"{vector} {names[1]}, {vector} {names[2]}"
        self.lines.append(f"{name} = select <{self.width} x i1> {mask}, {choices}")

    def _library_call(self, name: str, op: str, names: list[str]) -> None:
        symbol = f"_ZGV{'e' if self.width == 8 else 'd'}N{self.width}{'v' * len(names)}_{op}"
        if hasattr(self._library, symbol):
            return self._call(name, symbol, self.vector, names)
        vector, so_far = self.vector, "poison"
        for lane in range(self.width):
            scalars = [f"{name}.{lane}.{place}" for place in range(len(names))]
            for scalar, source in zip(scalars, names, strict=True):
                self.lines.append(f"{scalar} = extractelement {vector} {source}, i32 {lane}")
            self._call(value := f"{name}.{lane}", op, "double", scalars)
            filled = name if lane == self.width - 1 else f"{value}.in"
            self.lines.append(
                f"{filled} = insertelement {vector} {so_far}, double {value}, i32 {lane}"
            )
            so_far = filled

    def _call(self, name: str, symbol: str, kind: str, names: list[str]) -> None:
        self.declarations.add(f"declare {kind} @{symbol}({', '.join([kind] * len(names))})")
        arguments = ", ".join(f"{kind} {each}" for each in names)
        self.lines.append(f"{name} = call {kind} @{symbol}({arguments})")
