"""The product of a constant matrix and a vector, for compiled and interpreted kernels.

Each entry of the vector is a register, which holds that entry for several lanes.
"""

from __future__ import annotations

import numpy as np

#: This many rows of a matrix are summed at a time, which is enough to keep the multipliers busy.
BLOCK = 8
#: The most rows or columns that a matrix may have, since the vectors are kept on the stack.
LONGEST_VECTOR = 4096


def packed(matrix: np.ndarray) -> np.ndarray:
    """Return an `(m, n)` matrix as `(blocks, n, BLOCK)`, the order in which a product reads it.

    The last block is filled up with rows of zeros.
    """
    padded = np.pad(matrix, [(0, -len(matrix) % BLOCK), (0, 0)])
    return np.ascontiguousarray(padded.reshape(-1, BLOCK, matrix.shape[1]).transpose(0, 2, 1))


def product_function(width: int) -> str:
    """Return the assembly of `product(matrix, blocks, length, vector, result)`.

    `matrix` is packed, and has this many `blocks` and `length` columns. `vector` and `result` are
    arrays of registers of `width` numbers.
    """
    vector, rows = f"<{width} x double>", range(BLOCK)
    sums = (f"%old{r} = phi {vector} [zeroinitializer, %block], [%sum{r}, %terms]" for r in rows)
    terms = (
        f"""%w{r}.at = getelementptr double, ptr %column, i64 {r}
%w{r}.one = load double, ptr %w{r}.at
%w{r}.0 = insertelement {vector} poison, double %w{r}.one, i32 0
%w{r} = shufflevector {vector} %w{r}.0, {vector} poison, <{width} x i32> zeroinitializer
%term{r} = fmul contract {vector} %w{r}, %x
%sum{r} = fadd contract {vector} %term{r}, %old{r}"""
        for r in rows
    )
    stores = (
        f"%out{r} = getelementptr {vector}, ptr %out, i64 {r}\n"
        f"store {vector} %sum{r}, ptr %out{r}, align 8"
        for r in rows
    )
    phis, products, ends = ("\n".join(lines) for lines in (sums, terms, stores))
    return f"""define internal void @product(
ptr %matrix, i64 %blocks, i64 %length, ptr %vector, ptr %result) #0 {{
entry:
br label %block
block:
%left = phi i64 [%blocks, %entry], [%less, %stores]
%weights = phi ptr [%matrix, %entry], [%column.next, %stores]
%out = phi ptr [%result, %entry], [%out.next, %stores]
br label %terms
terms:
%j = phi i64 [0, %block], [%j.next, %terms]
%column = phi ptr [%weights, %block], [%column.next, %terms]
{phis}
%x.at = getelementptr {vector}, ptr %vector, i64 %j
%x = load {vector}, ptr %x.at, align 8
{products}
%column.next = getelementptr double, ptr %column, i64 {BLOCK}
%j.next = add i64 %j, 1
%more = icmp slt i64 %j.next, %length
br i1 %more, label %terms, label %stores
stores:
{ends}
%out.next = getelementptr {vector}, ptr %out, i64 {BLOCK}
%less = sub i64 %left, 1
%any = icmp sgt i64 %less, 0
br i1 %any, label %block, label %done
done:
ret void
}}"""
