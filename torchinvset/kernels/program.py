"""A straight-line program on scalars, and its exact derivative."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

#: An operation's name and its operands, which are the numbers of earlier nodes. The operand of
#: "input", "constant" and "matrix" is a position instead, and that of "literal" a value.
#: A "product" takes a matrix and then a vector's entries. An "entry" takes that and a literal.
Node = tuple
LEAVES = ("input", "constant", "literal", "matrix")


class Untraceable(Exception):
    """A function cannot become a program. The message says why."""


@dataclass(frozen=True)
class Program:
    """The constants stand apart from the code, so other parameter values share its kernel."""

    inputs: int
    code: tuple[Node, ...]
    outputs: tuple[int, ...]
    constants: tuple[float, ...]
    matrices: tuple[np.ndarray, ...]

    @property
    def matrix_terms(self) -> int:
        """The multiplications inside its matrix products."""
        products = (self.code[node[1]][1] for node in self.code if node[0] == "product")
        return sum(self.matrices[position].size for position in products)

    @property
    def operations(self) -> int:
        """What it costs. A term of a matrix product takes a fifth of the time of another."""
        return len(self.code) + self.matrix_terms // 5


class Builder:
    """Collects nodes, each distinct one once. Nodes 0, 1, … are the inputs."""

    def __init__(self, inputs: int, most: int) -> None:
        self._inputs, self._most = inputs, most
        self._code: list[Node] = [("input", position) for position in range(inputs)]
        self._numbers: dict[Node, int] = {}
        self._constants: list[float] = []
        self._matrices: list[np.ndarray] = []
        self._inlined: dict[int, dict[str, Sequence[int]]] = {}

    def emit(self, *node: str | float) -> int:
        if (number := self._numbers.get(node)) is None:
            if len(self._code) >= self._most:
                raise Untraceable(f"it takes more than {self._most:,} operations")
            number = self._numbers[node] = len(self._code)
            self._code.append(node)
        return number

    def constant(self, value: float) -> int:
        self._constants.append(float(value))
        return self.emit("constant", len(self._constants) - 1)

    def matrix(self, values: np.ndarray) -> int:
        self._matrices.append(values)
        return self.emit("matrix", len(self._matrices) - 1)

    def product(self, matrix: int, vector: Sequence[int]) -> list[int]:
        """The entries of a constant matrix times a vector, which is one operation."""
        whole, rows = self.emit("product", matrix, *vector), self._matrices[self._code[matrix][1]]
        return [self.emit("entry", whole, self.emit("literal", row)) for row in range(len(rows))]

    def inline(self, program: Program, arguments: Sequence[int]) -> list[int]:
        """The outputs of another program on these nodes. All its copies share their constants."""
        if id(program) not in self._inlined:
            self._inlined[id(program)] = {
                "constant": [self.constant(value) for value in program.constants],
                "matrix": [self.matrix(values) for values in program.matrices],
            }
        leaves, numbers = {"input": arguments, **self._inlined[id(program)]}, []
        for op, *operands in program.code:
            if op in leaves:
                numbers.append(leaves[op][operands[0]])
            else:
                numbers.append(
                    self.emit(op, *(operands if op in LEAVES else [numbers[o] for o in operands]))
                )
        return [numbers[output] for output in program.outputs]

    def tangents(self, outputs: Sequence[int], seeds: Mapping[int, int]) -> list[int]:
        """The derivatives of `outputs`, given those of the nodes in `seeds`, by forward mode."""
        known, zero = dict(seeds), self.emit("literal", 0.0)
        for number in self._needed(outputs):
            op, *operands = self._code[number]
            if number in known or op in LEAVES or not any(each in known for each in operands):
                continue
            slopes = [known.get(each) for each in operands]
            if op in ("select", "product"):
                varied = (known.get(each, zero) for each in operands[1:])
                known[number] = self.emit(op, operands[0], *varied)
            elif op == "entry":
                known[number] = self.emit(op, known[operands[0]], operands[1])
            elif op not in _STEP_FUNCTIONS:
                known[number] = self._chain_rule(number, slopes)
        return [known.get(number, zero) for number in outputs]

    def _chain_rule(self, number: int, slopes: list[int | None]) -> int:
        op, *operands = self._code[number]
        terms = [
            partial(_Term(self, slope), _Term(self, number), *(_Term(self, o) for o in operands))
            for partial, slope in zip(_PARTIALS[op], slopes, strict=True)
            if slope is not None
        ]
        return sum(terms[1:], terms[0]).number

    def finish(self, outputs: Sequence[int]) -> Program:
        """The program of these nodes, without those that they do not need."""
        code: list[Node] = []
        constants: list[float] = []
        renumbered: dict[int, int] = {}
        for number in self._needed(outputs):
            op, *operands = self._code[number]
            if op == "constant":
                constants.append(self._constants[operands[0]])
                operands = [len(constants) - 1]
            elif op not in LEAVES:
                operands = [renumbered[each] for each in operands]
            renumbered[number] = len(code)
            code.append((op, *operands))
        ends = tuple(renumbered[number] for number in outputs)
        return Program(self._inputs, tuple(code), ends, tuple(constants), tuple(self._matrices))

    def _needed(self, outputs: Sequence[int]) -> list[int]:
        needed = set(outputs)
        for number in reversed(range(len(self._code))):
            if number in needed and self._code[number][0] not in LEAVES:
                needed.update(self._code[number][1:])
        return sorted(needed)


@dataclass(frozen=True)
class _Term:
    """A node with arithmetic, so that the table below reads as calculus."""

    builder: Builder
    number: int

    def then(self, op: str, *others: _Term | float) -> _Term:
        emit = self.builder.emit
        operands = [o.number if isinstance(o, _Term) else emit("literal", float(o)) for o in others]
        return _Term(self.builder, emit(op, self.number, *operands))

    def __add__(self, other: _Term | float) -> _Term:
        return self.then("add", other)

    def __sub__(self, other: _Term | float) -> _Term:
        return self.then("sub", other)

    def __mul__(self, other: _Term | float) -> _Term:
        return self.then("mul", other)

    def __truediv__(self, other: _Term) -> _Term:
        return self.then("div", other)

    def __neg__(self) -> _Term:
        return self.then("neg")


_STEP_FUNCTIONS = ("lt", "le", "eq", "floor", "ceil", "trunc", "roundeven", "freeze")

#: For each operand: its slope s, the result y and the operands, to its share of the result's slope.
_PARTIALS: dict[str, list[Callable[..., _Term]]] = {
    "add": [lambda s, y, a, b: s, lambda s, y, a, b: s],
    "sub": [lambda s, y, a, b: s, lambda s, y, a, b: -s],
    "mul": [lambda s, y, a, b: s * b, lambda s, y, a, b: s * a],
    "div": [lambda s, y, a, b: s / b, lambda s, y, a, b: -s * (y / b)],
    "pow": [
        lambda s, y, a, b: s * (b * a.then("pow", b - 1)),
        lambda s, y, a, b: s * (y * a.then("log")),
    ],
    "atan2": [
        lambda s, y, a, b: s * (b / (a * a + b * b)),
        lambda s, y, a, b: -s * (a / (a * a + b * b)),
    ],
    "hypot": [lambda s, y, a, b: s * (a / y), lambda s, y, a, b: s * (b / y)],
    "fmod": [lambda s, y, a, b: s, lambda s, y, a, b: s * ((y - a) / b).then("roundeven")],
    "neg": [lambda s, y, a: -s],
    "fabs": [lambda s, y, a: a.then("lt", 0).then("select", -s, s)],
    "sqrt": [lambda s, y, a: s / (y + y)],
    "exp": [lambda s, y, a: s * y],
    "exp2": [lambda s, y, a: s * (y * math.log(2))],
    "expm1": [lambda s, y, a: s * (y + 1)],
    "log": [lambda s, y, a: s / a],
    "log2": [lambda s, y, a: s / (a * math.log(2))],
    "log10": [lambda s, y, a: s / (a * math.log(10))],
    "log1p": [lambda s, y, a: s / (a + 1)],
    "sin": [lambda s, y, a: s * a.then("cos")],
    "cos": [lambda s, y, a: -s * a.then("sin")],
    "tan": [lambda s, y, a: s * (y * y + 1)],
    "sinh": [lambda s, y, a: s * a.then("cosh")],
    "cosh": [lambda s, y, a: s * a.then("sinh")],
    "tanh": [lambda s, y, a: -s * (y * y - 1)],
    "asin": [lambda s, y, a: s / (-(a * a) + 1).then("sqrt")],
    "acos": [lambda s, y, a: -s / (-(a * a) + 1).then("sqrt")],
    "atan": [lambda s, y, a: s / (a * a + 1)],
    "asinh": [lambda s, y, a: s / (a * a + 1).then("sqrt")],
    "acosh": [lambda s, y, a: s / (a * a - 1).then("sqrt")],
    "atanh": [lambda s, y, a: -s / (a * a - 1)],
    "erf": [lambda s, y, a: s * ((-(a * a)).then("exp") * (2 / math.sqrt(math.pi)))],
}
