"""The product of a constant matrix and a vector of lanes, for compiled and interpreted kernels."""

from __future__ import annotations

import numpy as np

BLOCK = 8  # rows of a matrix at a time: so many sums keep the multipliers busy
LONGEST = 4096  # rows or columns, since the vectors are on the stack


def packed(matrix: np.ndarray) -> np.ndarray:
    """Blocks of rows, each of them column by column."""
    padded = np.pad(matrix, [(0, -len(matrix) % BLOCK), (0, 0)])
    return np.ascontiguousarray(padded.reshape(-1, BLOCK, matrix.shape[1]).transpose(0, 2, 1))


def product_function(width: int) -> str:
    """The assembly of `product(matrix, blocks, length, vector, result)`, on arrays of registers."""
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
