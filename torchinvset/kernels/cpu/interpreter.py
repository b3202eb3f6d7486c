"""An interpreter: one kernel that runs any large program from a list of instructions.

Compiling takes a second for 20,000 operations. Interpreting them needs no such wait, and is still
about half as fast, because each instruction is decoded once and then applied to all the lanes.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from ..program import LEAVES, Program
from .assembly import LANES, Writer, output_column
from .products import BLOCK, LONGEST_VECTOR, packed, product_function

_UNARY = """freeze neg sqrt fabs floor ceil trunc roundeven exp exp2 expm1 log log2 log10 log1p sin
cos tan sinh cosh tanh asin acos atan asinh acosh atanh erf""".split()  # noqa: SIM905
_BINARY = ["add", "sub", "mul", "div", "fmod", "lt", "le", "eq", "pow", "atan2", "hypot"]
#: The number of operands of each elementwise instruction. "fma" is a·b + c, and "freeze" copies.
_OPERANDS = dict.fromkeys(_UNARY, 1) | dict.fromkeys(_BINARY, 2) | {"select": 3, "fma": 3}
#: The number that stands for each instruction in a listing.
_CODES = {op: code for code, op in enumerate([*_OPERANDS, "product", "end"])}

#: This has no operation's code, so the next instruction starts a new run.
_NO_RUN = (-1, 0)


class Listing:
    """A program as the array `words` of 64-bit integers, which the interpreter reads.

    The words form *runs* of instructions with the same operation. A run has the operation's code,
    the number of instructions, and then the target and the operands of each, as offsets into the
    buffer.

    The buffer needs `columns` columns. It starts with the inputs and outputs, as for a compiled
    kernel. The values in `constants` follow, from the column `first_constant` on. Then comes one
    spare column for results that nothing reads. The remaining columns hold intermediate values, and
    each is used again once its value is no longer needed.
    """

    def __init__(self, program: Program, state_width: int) -> None:
        self._program = program
        #: The code of the current run, and the place of its count among the words.
        self._run = _NO_RUN
        self._words: list[int] = []
        self._free: list[int] = []
        self._packed = [packed(matrix) for matrix in program.matrices]  # the words point to these
        code = _with_fused_products(program)
        self.first_constant = program.inputs + len(program.outputs) - state_width
        self._column, self.constants = self._place_leaves(code)
        self._spare = self.first_constant + len(self.constants)
        self.columns = self._spare + 1
        self._write(code)
        self._write_outputs(state_width)
        self.words = np.array([*self._words, _CODES["end"], 0], np.int64)

    def _write_outputs(self, state_width: int) -> None:
        """Write the instructions that copy each output to its column of the buffer."""
        program = self._program
        sources = [self._column[number] for number in program.outputs]
        # The new state overwrites the old, so an old entry that is also an output is saved first.
        for position, source in enumerate(sources):
            if source < state_width and source != position:
                sources[position] = self._free_column()
                self._instruction("freeze", sources[position], source)
        for position, source in enumerate(sources):
            self._instruction("freeze", output_column(program, state_width, position), source)

    def _place_leaves(self, code: dict[int, tuple]) -> tuple[dict[int, int], np.ndarray]:
        """Return the column of each input, constant and literal node, and the distinct constants.

        Values are compared by their hexadecimal form, which tells 0.0 from −0.0 and matches NaN.
        """
        columns, values = {}, dict[str, int]()
        for number, (op, *operands) in code.items():
            if op == "input":
                columns[number] = operands[0]
            elif op in ("constant", "literal"):
                value = self._program.constants[operands[0]] if op == "constant" else operands[0]
                place = values.setdefault(float(value).hex(), len(values))
                columns[number] = self.first_constant + place
        return columns, np.array([float.fromhex(value) for value in values])

    def _write(self, code: dict[int, tuple]) -> None:
        """Write the instructions of all the nodes, and free each column after its last use."""
        last_use: dict[int, int] = {}
        # For each product, the node that reads each of its rows.
        entries: dict[int, dict[int, int]] = {}
        for number, (op, *operands) in code.items():
            if op == "entry":
                product, row = operands[0], int(code[operands[1]][1])
                entries.setdefault(product, {})[row] = number
            elif op not in LEAVES:
                last_use.update(dict.fromkeys(operands, number))
        last_use.update(dict.fromkeys(self._program.outputs, -1))  # outputs are never freed
        for number, (op, *operands) in code.items():
            if op in LEAVES or op == "entry":
                continue
            if op == "product":
                matrix, *operands = operands
                self._product(code[matrix][1], operands, entries[number])
            for done in {each for each in operands if last_use[each] == number}:
                if self._column[done] > self._spare:
                    self._free.append(self._column[done])
            if op != "product":
                self._column[number] = self._free_column()
                self._instruction(op, *(self._column[each] for each in (number, *operands)))

    def _product(self, matrix: int, vector: list[int], entries: dict[int, int]) -> None:
        """Write a matrix product, which is a run of its own. Unread rows go to the spare column."""
        blocks = self._packed[matrix]
        self._column.update({number: self._free_column() for number in entries.values()})
        rows = range(len(blocks) * BLOCK)
        targets = [self._column.get(entries.get(row, -1), self._spare) for row in rows]
        self._words += [_CODES["product"], len(blocks), len(vector), blocks.ctypes.data]
        self._words += [LANES * self._column[each] for each in vector]
        self._words += [LANES * each for each in targets]
        self._run = _NO_RUN

    def _instruction(self, op: str, *columns: int) -> None:
        """Append an instruction, with the column of its target first, to a run of its operation."""
        if self._run[0] != _CODES[op]:
            self._words += [_CODES[op], 0]
            self._run = _CODES[op], len(self._words) - 1
        self._words[self._run[1]] += 1
        self._words += [LANES * column for column in columns]

    def _free_column(self) -> int:
        """Take a column that is not in use, and add one to the buffer if there is none."""
        if self._free:
            return self._free.pop()
        self.columns += 1
        return self.columns - 1


def _with_fused_products(program: Program) -> dict[int, tuple]:
    """Return the nodes by number, with an "fma" for each sum of a product that has no other use."""
    code, uses = dict(enumerate(program.code)), [0] * len(program.code)
    for op, *operands in program.code:
        if op not in LEAVES:
            for number in operands:
                uses[number] += 1
    for number in program.outputs:
        uses[number] += 1
    for number, node in enumerate(program.code):
        if node[0] != "add":
            continue
        _, left, right = node
        for term, other in (right, left), (left, right):
            if code[term][0] == "mul" and uses[term] == 1:
                code[number] = ("fma", *code.pop(term)[1:], other)
                break
    return code


@cache
def interpreter(features: str) -> str:
    """Return the assembly of `kernel(buffer, words, rows)`, for a CPU with these features.

    The kernel runs the `words` of a `Listing` on the first `rows` lanes of the buffer.
    """
    writer = Writer(features)
    for op, count in _OPERANDS.items():
        _elementwise(writer, op, count)
    _product(writer)
    cases = " ".join(f"i64 {code}, label %{op}" for op, code in _CODES.items() if op != "end")
    predecessors = ", ".join(f"[%{op}.rest, %{op}.next]" for op in _CODES if op != "end")
    body, declarations = "\n".join(writer.lines), "\n".join(sorted(writer.declarations))
    arrays = "\n".join(writer.arrays)
    return f"""{declarations}
define void @kernel(ptr %buffer, ptr noalias %words, i64 %rows) #0 {{
entry:
{arrays}
br label %fetch
fetch:
%run = phi ptr [%words, %entry], {predecessors}
%code = load i64, ptr %run
%count.at = getelementptr i64, ptr %run, i64 1
%count = load i64, ptr %count.at
%operands = getelementptr i64, ptr %run, i64 2
switch i64 %code, label %end [{cases}]
{body}
end:
ret void
}}
attributes #0 = {{ nounwind "min-legal-vector-width"="{64 * writer.width}" }}
"""


def _elementwise(writer: Writer, op: str, count: int) -> None:
    """Write the code for a run of an operation with `count` operands.

    It loops over the instructions, and for each over the registers of lanes, to load, compute and
    store.
    """
    add, names = writer.lines.append, [f"%{op}.x{place}" for place in range(count + 1)]
    add(f"{op}:\n%{op}.at = phi ptr [%operands, %fetch], [%{op}.rest, %{op}.next]")
    add(f"%{op}.left = phi i64 [%count, %fetch], [%{op}.less, %{op}.next]")
    for place, name in enumerate(names):
        add(_word(f"{name}.word", f"%{op}.at", place))
    add(f"br label %{op}.lanes\n{op}.lanes:")
    add(f"%{op}.lane = phi i64 [0, %{op}], [%{op}.later, %{op}.lanes]")
    add(f"%{op}.base = getelementptr double, ptr %buffer, i64 %{op}.lane")
    for name in names:
        add(f"{name}.place = getelementptr double, ptr %{op}.base, i64 {name}.word")
    for name in names[1:]:
        add(f"{name} = load {writer.vector}, ptr {name}.place, align 8")
    if op == "fma":
        writer.operation("%fma.term", "mul", names[1:3])
        writer.operation(names[0], "add", ["%fma.term", names[3]])
    else:
        writer.operation(names[0], op, names[1:])
    add(f"store {writer.vector} {names[0]}, ptr {names[0]}.place, align 8")
    add(f"""%{op}.later = add i64 %{op}.lane, {writer.width}
%{op}.short = icmp slt i64 %{op}.later, %rows
br i1 %{op}.short, label %{op}.lanes, label %{op}.next
{op}.next:
%{op}.rest = getelementptr i64, ptr %{op}.at, i64 {count + 1}
%{op}.less = sub i64 %{op}.left, 1
%{op}.any = icmp sgt i64 %{op}.less, 0
br i1 %{op}.any, label %{op}, label %fetch""")


def _product(writer: Writer) -> None:
    """Write the code for a matrix product.

    The count of its run is the number of blocks. The words after that are the length of the vector,
    the address of the matrix, the offsets of the vector's entries, and those of the targets.
    """
    writer.declarations.add(product_function(writer.width))
    writer.lines.append(f"""product:
{_word("%length", "%operands", 0)}
{_word("%address", "%operands", 1)}
%matrix = inttoptr i64 %address to ptr
%height = mul i64 %count, {BLOCK}
%sources = getelementptr i64, ptr %operands, i64 2
%targets = getelementptr i64, ptr %sources, i64 %length
%product.rest = getelementptr i64, ptr %targets, i64 %height
br label %product.lanes
product.lanes:
%lane = phi i64 [0, %product], [%later, %scatter.done]
%base = getelementptr double, ptr %buffer, i64 %lane
{_copy_loop(writer, "gather", "product.lanes", "%sources", "%length")}
call void @product(ptr %matrix, i64 %count, i64 %length, ptr %gather.array, ptr %scatter.array)
{_copy_loop(writer, "scatter", "gather.done", "%targets", "%height")}
%later = add i64 %lane, {writer.width}
%short = icmp slt i64 %later, %rows
br i1 %short, label %product.lanes, label %product.next
product.next:
br label %fetch""")


def _copy_loop(writer: Writer, name: str, before: str, places: str, count: str) -> str:
    """Return a loop that copies between `count` columns of the buffer and an array of registers.

    The loop named "gather" fills the array, and "scatter" empties it. `places` points to the
    offsets of the columns, and `before` is the label of the code that comes before the loop.
    """
    source, target = ("column", "item") if name == "gather" else ("item", "column")
    writer.arrays.append(f"%{name}.array = alloca {writer.vector}, i64 {LONGEST_VECTOR}")
    return f"""br label %{name}
{name}:
%{name}.j = phi i64 [0, %{before}], [%{name}.next, %{name}]
{_word(f"%{name}.place", places, f"%{name}.j")}
%{name}.column = getelementptr double, ptr %base, i64 %{name}.place
%{name}.item = getelementptr {writer.vector}, ptr %{name}.array, i64 %{name}.j
%{name}.x = load {writer.vector}, ptr %{name}.{source}, align 8
store {writer.vector} %{name}.x, ptr %{name}.{target}, align 8
%{name}.next = add i64 %{name}.j, 1
%{name}.more = icmp slt i64 %{name}.next, {count}
br i1 %{name}.more, label %{name}, label %{name}.done
{name}.done:"""


def _word(name: str, words: str, place: int | str) -> str:
    """Return the assembly that loads `words[place]` into the variable `name`."""
    return (
        f"{name}.at = getelementptr i64, ptr {words}, i64 {place}\n{name} = load i64, ptr {name}.at"
    )
