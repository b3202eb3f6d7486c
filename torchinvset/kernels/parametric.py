"""One program for all the values of a parameter, from traces at a few of them.

A family of systems is any Python function of a number, so the number cannot be traced through it.
But the traces at different values have the same code, and differ only in their constants and
matrices. Each of those is a function of the parameter, and is replaced by its Chebyshev
interpolant, which is exact to rounding level. The parameter then is one more input of the program.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .program import Builder, Program, Untraceable

#: The numbers of Chebyshev nodes that are tried. Each set of nodes holds the one before, and none
#: has an end or the middle of the interval, where a round value may take a path of its own.
_NODE_COUNTS = (6, 18, 54, 162)
#: A coefficient is rounding if it is below this share of the function's largest value.
_ROUNDING = 4e-15
#: For numbers that the family has rounded to float32, as `torch.tensor` does, the share is this.
_FLOAT32_ROUNDING = 2.5e-7
#: An interpolant has converged if so many of its last coefficients are rounding. One would not do,
#: since an even or an odd function lacks every other coefficient.
_SPARE_COEFFICIENTS = 2
#: The most nodes of the joined program. It has only a few more than a trace that has succeeded.
_MOST_NODES = 2_000_000


class _Form(NamedTuple):
    """A way to write a constant c as a function of a polynomial."""

    #: Takes the values of c to those of the polynomial.
    transform: Callable[[np.ndarray], np.ndarray]
    #: The operation that takes the polynomial back to c, or "" for none.
    inverse: str


#: A parameter p usually enters as a polynomial, or as 1/p, exp(p) or √p. With these forms each of
#: them has a low degree, and so costs the kernel next to nothing.
_FORMS = (
    _Form(np.asarray, ""),
    _Form(np.reciprocal, "div"),
    _Form(np.log, "exp"),
    _Form(lambda values: np.where(values > 0, values**2, np.nan), "sqrt"),
)


class _Fit(NamedTuple):
    """The interpolant of one constant."""

    coefficients: tuple[float, ...]
    inverse: str


class Joined(NamedTuple):
    """The program of a whole family."""

    program: Program
    #: Whether some varying constants were float32 numbers. The program smooths their rounding away,
    #: and so matches the traces only to that precision.
    from_float32: bool


def with_parameter(trace_at: Callable[[float], Program], low: float, high: float) -> Joined:
    """Return a program whose last input is the parameter, for all values from `low` to `high`.

    `trace_at(value)` is the program at one value. Raises `Untraceable` if the programs differ in
    their code, or if their constants are no smooth functions of the value.
    """
    middle, radius = (low + high) / 2, (high - low) / 2
    programs: list[Program] = []
    for count in _NODE_COUNTS:
        nodes = chebyshev.chebpts1(count)
        # Every third node, from the second on, was in the set before.
        earlier = dict(zip(range(1, count, 3), programs, strict=False))
        programs = [
            earlier[place] if place in earlier else trace_at(middle + radius * node)
            for place, node in enumerate(nodes.tolist())
        ]
        first = programs[0]
        if any(_layout(each) != _layout(first) for each in programs):
            raise Untraceable("it takes other steps at some values of the parameter than at others")
        constants = np.array([each.constants for each in programs]).reshape(count, -1)
        fits = [_fitted(nodes, column) for column in constants.T]
        stacks = [np.array(each) for each in zip(*(one.matrices for one in programs), strict=True)]
        matrices = [_matrix_series(nodes, stack) for stack in stacks]
        smooth_fits = [fit for fit in fits if fit]
        smooth_matrices = [each for each in matrices if each is not None]
        if len(smooth_fits) == len(fits) and len(smooth_matrices) == len(matrices):
            program = _joined(first, smooth_fits, smooth_matrices, middle, radius)
            return Joined(program, any(map(_varies_in_float32, [*constants.T, *stacks])))
    raise Untraceable("it is no smooth function of the parameter")


def _layout(program: Program) -> tuple:
    """All that must be the same in the programs of one family."""
    return program.code, program.outputs, [matrix.shape for matrix in program.matrices]


def _fitted(nodes: np.ndarray, values: np.ndarray) -> _Fit | None:
    """The interpolant of lowest degree among all the forms, or None if none has converged."""
    if (values == values[0]).all() or np.isnan(values).all():
        return _Fit((float(values[0]),), "")
    fits, rounding = [], _FLOAT32_ROUNDING if _varies_in_float32(values) else _ROUNDING
    for form in _FORMS:
        with np.errstate(all="ignore"):
            coefficients = chebyshev_coefficients(nodes, form.transform(values), rounding)
        if coefficients is not None:
            fits.append(_Fit(tuple(coefficients.tolist()), form.inverse))
    return min(fits, key=lambda fit: len(fit.coefficients), default=None)


def _matrix_series(nodes: np.ndarray, stack: np.ndarray) -> np.ndarray | None:
    """The `(k, i, j)` Chebyshev coefficients of `(n, i, j)` matrices, or None if n are too few."""
    if not (_varies_in_float32(stack) and np.isfinite(stack).all()):
        return chebyshev_coefficients(nodes, stack)
    # Each entry is judged by its own size, or the rounding of a large one could hide a small one.
    sizes = np.abs(stack).max(0).clip(np.finfo(float).tiny)
    series = chebyshev_coefficients(nodes, stack / sizes, _FLOAT32_ROUNDING)
    return None if series is None else series * sizes


def _varies_in_float32(values: np.ndarray) -> bool:
    """Whether `(n, ...)` values at the nodes differ, and are all float32 numbers."""
    with np.errstate(over="ignore"):
        return bool((values != values[0]).any() and (values.astype(np.float32) == values).all())


def chebyshev_coefficients(
    nodes: np.ndarray, values: np.ndarray, rounding: float = _ROUNDING
) -> np.ndarray | None:
    """The `(k, ...)` Chebyshev coefficients of `(n, ...)` values, or None if n are too few.

    The series is cut where its terms fall below the share `rounding` of the largest value.
    """
    if (values == values[0]).all():
        return values[:1]
    if not np.isfinite(values).all():
        return None
    basis = chebyshev.chebvander(nodes, len(nodes) - 1)
    coefficients = np.linalg.solve(basis, values.reshape(len(nodes), -1))
    significant = np.abs(coefficients).max(1) > rounding * np.abs(values).max()
    count = int(np.flatnonzero(significant)[-1]) + 1
    if count > len(nodes) - _SPARE_COEFFICIENTS:
        return None
    return coefficients[:count].reshape(count, *values.shape[1:])


def _joined(
    program: Program,
    fits: Sequence[_Fit],
    matrices: Sequence[np.ndarray],
    middle: float,
    radius: float,
) -> Program:
    """Copy the program, with interpolants in place of its constants and matrices."""
    builder = Builder(program.inputs + 1, _MOST_NODES)
    emit = builder.emit
    offset = emit("sub", program.inputs, builder.constant(middle))
    scaled = emit("div", offset, builder.constant(radius))
    polynomials = [emit("literal", 1.0), scaled]

    def series(coefficients: Sequence[int]) -> int:
        """The node of the Chebyshev series whose coefficients are these nodes."""
        while len(polynomials) < len(coefficients):
            twice = emit("mul", emit("add", scaled, scaled), polynomials[-1])
            polynomials.append(emit("sub", twice, polynomials[-2]))
        terms = [
            emit("mul", *pair) for pair in zip(coefficients[1:], polynomials[1:], strict=False)
        ]
        return reduce(lambda total, term: emit("add", total, term), terms, coefficients[0])

    def constant(fit: _Fit) -> int:
        node = series([builder.constant(each) for each in fit.coefficients])
        if fit.inverse == "div":
            return emit("div", polynomials[0], node)
        return emit(fit.inverse, node) if fit.inverse else node

    # A PDE has the same varying constant at every grid point, and computes it only once.
    shared = {fit: constant(fit) for fit in dict.fromkeys(fits) if len(fit.coefficients) > 1}
    matrix_nodes = [[builder.matrix(term) for term in terms] for terms in matrices]
    products: dict[int, list[int]] = {}
    numbers: list[int] = []
    for place, (op, *operands) in enumerate(program.code):
        number = -1  # A matrix and a product have no single value. Only their entries are read.
        if op == "input":
            number = operands[0]
        elif op == "literal":
            number = emit(op, *operands)
        elif op == "constant":
            fit = fits[operands[0]]
            number = shared[fit] if fit in shared else constant(fit)
        elif op == "product":
            vector = [numbers[each] for each in operands[1:]]
            terms = matrix_nodes[program.code[operands[0]][1]]
            rows = zip(*(builder.product(term, vector) for term in terms), strict=True)
            products[place] = [series(row) for row in rows]
        elif op == "entry":
            number = products[operands[0]][int(program.code[operands[1]][1])]
        elif op != "matrix":
            number = emit(op, *(numbers[each] for each in operands))
        numbers.append(number)
    return builder.finish([numbers[output] for output in program.outputs])
