"""The switches in the trace of a field, and a form of the trace in which they can be held.

A *switch* is a comparison or a rounding to a whole number. Its *level* is the smooth function that
decides it: the difference of the compared numbers, or the number that is rounded down. Its *value*
is 0 or 1, or the whole number. With the values held, a piecewise smooth field is smooth.

A *root* is a power between 0 and 1. Its slope is infinite at 0, so a trajectory can reach an
equilibrium there in a finite time, as a tank does when it drains.

This module reads only the code. `surfaces.py` finds out which switches and roots matter.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.on_tensors import operation
from ..kernels.program import LEAVES, Builder, Program

_COMPARISONS = ("lt", "le")
#: The operations whose value is constant between their jumps.
_STEPS = (*_COMPARISONS, "eq", "floor")
#: The operations without which a field has neither a switch nor a root.
_SUSPECTS = {*_STEPS, "ceil", "trunc", "roundeven", "fmod", "fabs", "sqrt", "pow"}
#: The most nodes of a rewritten program. It has only a few more than a trace that has succeeded.
_MOST_NODES = 2_000_000
#: The branches of a selection are followed through this many operations to see whether they meet.
#: That is enough for torch's activation functions.
_KINK_DEPTH = 6
#: Two branches meet if they differ by less than this share. Those of `softplus` differ by 1e-10.
_KINK_GAP = 1e-9
#: The value that two compared numbers are both given, if neither is a constant.
_ARBITRARY = 0.7315

#: The nodes of one switch, each with whether its level has the sign of the first node's.
Switch = Sequence[tuple[int, bool]]


class Candidates(NamedTuple):
    """The numbers of the nodes that may make a field jump, or make its slope infinite."""

    switches: list[int]
    #: Tests for equality, which may give the field a value of its own on a switching surface.
    equalities: list[int]
    roots: list[int]


def may_switch(field: Program) -> bool:
    """Whether the program has any operation that is not smooth."""
    return any(node[0] in _SUSPECTS for node in field.code)


def canonical(field: Program) -> Program:
    """The same field away from its jumps, with `floor` as its only rounding.

    A quotient such as v / |v| is written as a comparison.
    """
    code = field.code
    moduli = {node[1]: place for place, node in enumerate(code) if node[0] == "fabs"}

    def rewrite(builder: Builder, place: int, new: list[int]) -> int | None:
        emit, (op, *old) = builder.emit, code[place]
        zero = emit("literal", 0.0)

        def truncated(a: int) -> int:
            return emit("add", emit("floor", a), emit("lt", a, zero))

        def rest(node: Sequence, rounded: Callable[[int], int]) -> int:
            a, b = new[node[1]], new[node[2]]
            return emit("sub", a, emit("mul", b, rounded(emit("div", a, b))))

        def without(product: int, factor: int) -> int | None:
            """The product with 1 in place of this factor, or None if it has no such factor."""
            if product == factor:
                return emit("literal", 1.0)
            kind, *parts = code[product]
            for index in range({"mul": 2, "div": 1, "neg": 1}.get(kind, 0)):
                if (reduced := without(parts[index], factor)) is not None:
                    operands = [new[part] for part in parts]
                    operands[index] = reduced
                    return emit(kind, *operands)
            return None

        if op == "ceil":
            return emit("neg", emit("floor", emit("neg", new[old[0]])))
        if op == "roundeven":
            return emit("floor", emit("add", new[old[0]], emit("literal", 0.5)))
        if op == "trunc":
            return truncated(new[old[0]])
        if op == "fmod":
            return rest(code[place], truncated)
        if op == "select":  # These are the forms that `kernels/rules.py` gives to % and //.
            chosen, other = code[old[1]], code[old[2]]
            if other[0] == "fmod" and chosen[:2] == ("add", old[2]):
                return rest(other, lambda a: emit("floor", a))
            divides = other[0] == "floor" and code[other[1]][0] == "div"
            if divides and chosen[0] == "add" and code[old[0]][0] not in (*_STEPS, "select"):
                return new[old[2]]
        if op == "div":
            divisor = code[old[1]]
            if divisor[0] == "fabs":
                signed, factor = divisor[1], divisor[1]
            elif old[1] in moduli:
                signed, factor = old[1], moduli[old[1]]
            else:
                return None
            if (size := without(old[0], factor)) is not None:
                return emit("select", emit("lt", new[signed], zero), emit("neg", size), size)
        return None

    builder, new = _copied(field, 0, rewrite)
    return builder.finish([new[output] for output in field.outputs])


def candidates(field: Program) -> Candidates:
    """The nodes of a `canonical` program that may matter, without plain kinks as of `max`."""
    code = field.code
    varies: list[bool] = []  # whether a node changes between the jumps
    users: dict[int, list[int]] = {}
    for place, (op, *operands) in enumerate(code):
        if op in LEAVES:
            varies.append(op == "input")
            continue
        for operand in operands:
            users.setdefault(operand, []).append(place)
        sources = operands[1:] if op == "select" else operands
        varies.append(op not in _STEPS and any(varies[each] for each in sources))
    found = Candidates([], [], [])
    for place, (op, *operands) in enumerate(code):
        if op in LEAVES or not any(varies[each] for each in operands):
            continue
        if op == "floor" or (op in _COMPARISONS and not _is_kink(field, place, users.get(place))):
            found.switches.append(place)
        elif op == "eq" and operands[0] != operands[1]:
            found.equalities.append(place)
        elif op == "sqrt" or (op == "pow" and 0 < (_constant(field, operands[1]) or 0) < 1):
            found.roots.append(place)
    return found


def upstream(field: Program, nodes: Sequence[int]) -> set[int]:
    """These nodes, and all on which they depend."""
    needed = set(nodes)
    for place in reversed(range(len(field.code))):
        if place in needed and field.code[place][0] not in LEAVES:
            needed.update(field.code[place][1:])
    return needed


def holdable(
    field: Program,
    switches: Sequence[Switch],
    roots: Mapping[int, float],
    false: Sequence[int] = (),
) -> Program:
    """The `canonical` field with inputs that hold its m switches.

    The inputs are t, x, m flags that say which switches are held, and their m values. The outputs
    are the velocity, the m levels, the m values in use, and the numbers under the `roots`. Each
    root is 0 where its number is below the given width, and the `false` nodes are always 0.
    """
    count = len(switches)
    owners = {node: (j, same) for j, switch in enumerate(switches) for node, same in switch}
    levels: dict[int, int] = {}
    values: dict[int, int] = {}

    def rewrite(builder: Builder, place: int, new: list[int]) -> int | None:
        emit, (op, *old) = builder.emit, field.code[place]
        zero, one = emit("literal", 0.0), emit("literal", 1.0)
        if place in false:
            return zero
        if place in roots:
            base, *power = (new[each] for each in old)
            is_empty = emit("lt", base, builder.constant(roots[place]))
            # The inner selection keeps the infinite slope out of the derivatives.
            root = emit(op, emit("select", is_empty, one, base), *power)
            return emit("select", is_empty, zero, root)
        if place not in owners:
            return None
        j, same = owners[place]
        if j not in values:
            operands = [new[each] for each in old]
            levels[j] = operands[0] if op == "floor" else emit("sub", *reversed(operands))
            held, given = field.inputs + j, field.inputs + count + j
            values[j] = emit("select", held, given, emit(op, *operands))
        return values[j] if same else emit("sub", one, values[j])

    builder, new = _copied(field, 2 * count, rewrite)
    outputs = [new[output] for output in field.outputs]
    outputs += [table[j] for table in (levels, values) for j in range(count)]
    return builder.finish(outputs + [new[field.code[root][1]] for root in roots])


def _copied(
    program: Program, more_inputs: int, rewrite: Callable[[Builder, int, list[int]], int | None]
) -> tuple[Builder, list[int]]:
    """A builder with a copy of the program, and the new number of each node.

    `rewrite(builder, place, numbers)` gives the node that replaces an operation, or else None.
    """
    builder = Builder(program.inputs + more_inputs, _MOST_NODES)
    leaves = {
        "input": list(range(program.inputs)),
        "constant": [builder.constant(value) for value in program.constants],
        "matrix": [builder.matrix(values) for values in program.matrices],
    }
    new: list[int] = []
    for place, (op, *operands) in enumerate(program.code):
        if op in leaves:
            new.append(leaves[op][operands[0]])
        elif op == "literal":
            new.append(builder.emit(op, *operands))
        elif (replaced := rewrite(builder, place, new)) is not None:
            new.append(replaced)
        else:
            new.append(builder.emit(op, *(new[each] for each in operands)))
    return builder, new


def _constant(program: Program, place: int) -> float | None:
    """The value of a node that is a constant or a literal, and otherwise None."""
    op, first, *_ = program.code[place]
    if op == "constant":
        return program.constants[first]
    return first if op == "literal" else None


def _is_kink(program: Program, comparison: int, users: list[int] | None) -> bool:
    """Whether a comparison only selects between branches that plainly meet at its tie."""
    compared = program.code[comparison][1:]
    constants = [c for each in compared if (c := _constant(program, each)) is not None]
    tie = constants[0] if constants else _ARBITRARY

    def at_tie(place: int, depth: int) -> Tensor | None:
        op, *operands = program.code[place]
        known = tie if place in compared else _constant(program, place)
        if known is not None:
            return torch.tensor(known, dtype=torch.float64, device="cpu")
        if not depth or op in (*LEAVES, "entry"):
            return None
        values = [at_tie(each, depth - 1) for each in operands]
        return None if any(each is None for each in values) else operation(op)(*values)

    def meet(user: int) -> bool:
        op, condition, *branches = program.code[user]
        if op != "select" or condition != comparison:
            return False
        a, b = (at_tie(each, _KINK_DEPTH) for each in branches)
        return a is not None and b is not None and bool((a - b).abs() <= _KINK_GAP * a.abs())

    return users is not None and all(map(meet, users))
