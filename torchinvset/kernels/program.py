"""Straight-line programs on scalars, and their derivatives by automatic differentiation.

A program is a list of nodes without loops or branches. Each node applies one operation to the
values of earlier nodes, and is known by its number, which is its place in the list. A derivative is
found in forward mode, and consists of more nodes of the same kind.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

#: A node is the name of an operation, followed by its operands, which are the numbers of earlier
#: nodes. The operands of a "product" are a "matrix" and then the entries of a vector. An "entry"
#: reads one row of a product, and its operands are that product and a "literal" with the row.
Node = tuple
#: These nodes have no other nodes as operands. A "literal" holds a value, and each of the others
#: holds a position among the program's inputs, constants or matrices.
LEAVES = ("input", "constant", "literal", "matrix")

#: This many terms of a matrix product take as long as one ordinary operation.
_TERMS_PER_OPERATION = 5


class Untraceable(Exception):
    """A function cannot become a program. The message says why."""


@dataclass(frozen=True)
class Program:
    """A function from `inputs` numbers to the values of the nodes in `outputs`.

    The `constants` and `matrices` are kept apart from the `code`, so that a system with other
    values of its parameters can use the same kernel.
    """

    inputs: int
    code: tuple[Node, ...]
    outputs: tuple[int, ...]
    constants: tuple[float, ...]
    matrices: tuple[np.ndarray, ...]

    @property
    def matrix_terms(self) -> int:
        """The number of multiplications inside the program's matrix products."""
        products = (self.code[node[1]][1] for node in self.code if node[0] == "product")
        return sum(self.matrices[position].size for position in products)

    @property
    def operations(self) -> int:
        """The cost of one evaluation, in ordinary operations."""
        return len(self.code) + self.matrix_terms // _TERMS_PER_OPERATION


class Builder:
    """Collects the nodes of a program, and stores equal nodes only once.

    The first nodes are the inputs. A program of more than `most` nodes raises `Untraceable`.
    """

    def __init__(self, inputs: int, most: int) -> None:
        self._inputs, self._most = inputs, most
        self._code: list[Node] = [("input", position) for position in range(inputs)]
        self._numbers: dict[Node, int] = {}
        self._constants: list[float] = []
        self._matrices: list[np.ndarray] = []
        #: The nodes of the constants and matrices of each inlined program, by the program's id.
        self._inlined: dict[int, dict[str, Sequence[int]]] = {}

    def emit(self, *node: str | float) -> int:
        """Return the number of the node with this operation and operands. Add it if it is new."""
        if (number := self._numbers.get(node)) is None:
            if len(self._code) >= self._most:
                raise Untraceable(f"it takes more than {self._most:,} operations")
            number = self._numbers[node] = len(self._code)
            self._code.append(node)
        return number

    def constant(self, value: float) -> int:
        """Return a new node for this constant. Equal constants are not merged.

        The code would otherwise depend on the values of a system's parameters.
        """
        self._constants.append(float(value))
        return self.emit("constant", len(self._constants) - 1)

    def matrix(self, values: np.ndarray) -> int:
        """Return a new node for this constant matrix."""
        self._matrices.append(values)
        return self.emit("matrix", len(self._matrices) - 1)

    def product(self, matrix: int, vector: Sequence[int]) -> list[int]:
        """Return the nodes of a constant matrix times a vector. The product is one operation."""
        product = self.emit("product", matrix, *vector)
        rows = len(self._matrices[self._code[matrix][1]])
        return [self.emit("entry", product, self.emit("literal", row)) for row in range(rows)]

    def inline(self, program: Program, arguments: Sequence[int]) -> list[int]:
        """Copy another program, with these nodes as its inputs, and return its output nodes.

        All the copies of one program share their constants.
        """
        if id(program) not in self._inlined:
            self._inlined[id(program)] = {
                "constant": [self.constant(value) for value in program.constants],
                "matrix": [self.matrix(values) for values in program.matrices],
            }
        leaves = {"input": arguments, **self._inlined[id(program)]}
        numbers: list[int] = []
        for op, *operands in program.code:
            if op in leaves:
                numbers.append(leaves[op][operands[0]])
            elif op == "literal":
                numbers.append(self.emit(op, *operands))
            else:
                numbers.append(self.emit(op, *(numbers[each] for each in operands)))
        return [numbers[output] for output in program.outputs]

    def tangents(self, outputs: Sequence[int], seeds: Mapping[int, int]) -> list[int]:
        """Return the nodes of the derivatives of `outputs`, by forward mode.

        `seeds` maps each independent node to the node of its derivative. A node that does not
        depend on any of them has the derivative zero.
        """
        known, zero = dict(seeds), self.emit("literal", 0.0)
        for number in self._needed(outputs, skipped=_ZERO_DERIVATIVE):
            op, *operands = self._code[number]
            if number in known or op in LEAVES or not any(each in known for each in operands):
                continue
            slopes = [known.get(each) for each in operands]
            if op in ("select", "product"):  # these are linear in all operands but the first
                varied = (known.get(each, zero) for each in operands[1:])
                known[number] = self.emit(op, operands[0], *varied)
            elif op == "entry":
                known[number] = self.emit(op, known[operands[0]], operands[1])
            elif op not in _ZERO_DERIVATIVE:
                known[number] = self._chain_rule(number, slopes)
        return [known.get(number, zero) for number in outputs]

    def _chain_rule(self, number: int, slopes: list[int | None]) -> int:
        """Return the derivative of a node from the `slopes` of its operands. None means zero."""
        op, *operands = self._code[number]
        terms = [
            partial(_Term(self, slope), _Term(self, number), *(_Term(self, o) for o in operands))
            for partial, slope in zip(_PARTIALS[op], slopes, strict=True)
            if slope is not None
        ]
        return sum(terms[1:], terms[0]).number

    def finish(self, outputs: Sequence[int]) -> Program:
        """Return the program with these outputs, without the nodes that they do not need."""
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

    def _needed(self, outputs: Sequence[int], skipped: tuple[str, ...] = ()) -> list[int]:
        """Return the ascending numbers of the outputs and of all the nodes that they depend on.

        The operands of the `skipped` operations do not count.
        """
        needed, ends = set(outputs), {*LEAVES, *skipped}
        for number in reversed(range(len(self._code))):
            if number in needed and self._code[number][0] not in ends:
                needed.update(self._code[number][1:])
        return sorted(needed)


@dataclass(frozen=True)
class _Term:
    """A node with arithmetic, so that the table below reads as calculus."""

    builder: Builder
    number: int

    def then(self, op: str, *others: _Term | float) -> _Term:
        """Return the term `op(self, *others)`. Plain numbers become literals."""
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


def _divisor(term: _Term) -> _Term:
    """The term, with infinity in place of 0, so that a quotient by it is 0 and not NaN there.

    A norm has no derivative at 0, but a product such as x·|x| has, and a NaN would spoil it.
    """
    return term.then("select", term, math.inf)


def _finite(term: _Term) -> _Term:
    """The term, or 0 where it is not finite, for the same purpose as `_divisor`."""
    return term.then("fabs").then("lt", math.inf).then("select", term, 0)


#: The operations whose derivative is zero. "freeze" is the identity, but hides its derivative.
_ZERO_DERIVATIVE = ("lt", "le", "eq", "floor", "ceil", "trunc", "roundeven", "freeze")

#: The chain rule, with one function for each operand of an operation. It takes that operand's
#: derivative s, the result y and the operands a and b, and returns the operand's term in the
#: derivative of y.
_PARTIALS: dict[str, list[Callable[..., _Term]]] = {
    "add": [lambda s, y, a, b: s, lambda s, y, a, b: s],
    "sub": [lambda s, y, a, b: s, lambda s, y, a, b: -s],
    "mul": [lambda s, y, a, b: s * b, lambda s, y, a, b: s * a],
    "div": [lambda s, y, a, b: s / b, lambda s, y, a, b: -s * (y / b)],
    "pow": [
        lambda s, y, a, b: s * _finite(b * a.then("pow", b - 1)),
        lambda s, y, a, b: s * _finite(y * a.then("log")),
    ],
    "atan2": [
        lambda s, y, a, b: s * (b / _divisor(a * a + b * b)),
        lambda s, y, a, b: -s * (a / _divisor(a * a + b * b)),
    ],
    "hypot": [lambda s, y, a, b: s * (a / _divisor(y)), lambda s, y, a, b: s * (b / _divisor(y))],
    "fmod": [lambda s, y, a, b: s, lambda s, y, a, b: s * ((y - a) / b).then("roundeven")],
    "neg": [lambda s, y, a: -s],
    "fabs": [lambda s, y, a: a.then("lt", 0).then("select", -s, s)],
    "sqrt": [lambda s, y, a: s / _divisor(y + y)],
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
