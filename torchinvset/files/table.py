"""Points from a text table, as people, spreadsheets and Fortran programs save them."""

from __future__ import annotations

import codecs
import csv
import re
from collections import Counter
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .export import as_text_cell

_MARKS = [  # UTF-32's marks begin with UTF-16's, so they come first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Not a spreadsheet's #N/A or #DIV/0!, which stand for a value.
_COMMENT = re.compile(r"^(?!.*#[A-Z/0]{3,}[!?]|.*#N/A)(.*?)(?:#|%|!|//).*")
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdDqQ]([+-]?\d+)|([+-]\d{3}))?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity|na|n/a|null|none|#.*)", re.IGNORECASE)
_INDEX_NAMES = ("", "t", "time", "step", "index", "id", "n", "k", "i")
# The labels of rows that sum up the others, in a spreadsheet or from pandas' `describe`.
_TOTAL = re.compile(r"\b((sub)?totals?|sums?)\b", re.IGNORECASE)
_STATISTIC = re.compile(r"\W*(mean|average|avg|count|std|stdev|variance)\b", re.IGNORECASE)
_QUANTILE = re.compile(r"\W*(min|minimum|median|max|maximum)\b", re.IGNORECASE)
_LEAST_SUMMED = 4  # rows above an unlabelled total. Fewer add up to the next one by chance
_SAMPLE = 200  # lines from the end, where no title is, that show the layout
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\x1a": "", "\ufeff": ""})


class _Row(NamedTuple):
    line: int
    fields: list[str]


def read_table(path: Path, dim: int, axes: tuple[str, ...] | None = None) -> np.ndarray:
    """The `(n, dim)` points. Whatever could be read in two ways is refused, by line.

    Columns that the header calls as the `axes` are called may come in any order.
    """
    text = _decode(path.read_bytes()).translate(_TYPOGRAPHY)
    # A name may hold what starts a comment or looks like a number, so it is replaced beforehand.
    text = _with_plain_names(text, axes) if axes else text
    stripped = (_COMMENT.sub(r"\1", line).strip(" ") for line in text.splitlines())
    lines = [(number, line) for number, line in enumerate(stripped, 1) if line.strip(',;|"\t ')]
    if not lines:
        raise ValueError(f"{path} holds no numbers: give one point on each line")
    separator = _separator([line for _, line in lines[-_SAMPLE:]], dim)
    rows = [_Row(number, _split(line, separator)) for number, line in lines]
    rows = _without_summaries(path, rows)
    numeric = _numeric_columns(rows[-_SAMPLE:])
    first = next((i for i, row in enumerate(rows) if _is_data(row.fields, numeric)), None)
    if first is None:
        raise ValueError(f"{path} holds no rows of numbers; line {lines[0][0]} is {lines[0][1]!r}")
    rows, names = rows[first:], rows[first - 1].fields if first else []
    for row in rows:
        if len(row.fields) <= numeric[-1] or any(map(_is_number, row.fields[numeric[-1] + 1 :])):
            raise ValueError(
                f"{path}, line {row.line}: {len(row.fields)} values, where the other lines have "
                f"{numeric[-1] + 1}. Correct or remove that line"
            )
    columns = _coordinates(numeric, names, dim)
    if len(columns) != dim:
        raise ValueError(
            f"{path}, line {rows[0].line}: {len(columns)} columns, but the box has {dim} axes. "
            "Keep one column for each axis; name a leading time column 't' in a header; and with "
            "decimal commas, separate the columns by ';'"
        )
    is_labelled = any(field and not _is_number(field) for field in rows[-1].fields)
    rows = [_Row(row.line, [row.fields[column] for column in columns]) for row in rows]
    _check_decimal_commas(path, rows)
    points = np.array([[_number(path, row.line, field) for field in row.fields] for row in rows])
    if _ends_with_its_sum(points, 2 if is_labelled else _LEAST_SUMMED):
        raise ValueError(
            f"{path}, line {rows[-1].line}: these are the sums of the lines above. If that is a "
            "total, remove the line or label it 'Total'. If it is a point, move it up"
        )
    return points


def _without_summaries(path: Path, rows: list[_Row]) -> list[_Row]:
    """Drop the rows that have a label such as "Total" or "Mean".

    If the points have names too, "min" or "median" is taken for one, and "mean" is questioned.
    """
    labels = {
        row.line: " ".join(field for field in row.fields if not _is_number(field)).strip()
        for row in rows
        if any(map(_is_number, row.fields))
    }
    totals = {line for line, label in labels.items() if _TOTAL.search(label)}
    statistics = {line for line, label in labels.items() if _STATISTIC.match(label)} - totals
    quantiles = {line for line, label in labels.items() if _QUANTILE.match(label)}
    if not (points := labels.keys() - totals - statistics - quantiles):
        return [row for row in rows if row.line not in totals] if labels.keys() - totals else rows
    if not all(labels[line] for line in points):
        totals |= statistics | quantiles
    elif statistics:
        raise ValueError(
            f"{path}, line {min(statistics)}: {labels[min(statistics)]!r} could name a point, or "
            "sum up the others. Remove that line, or rename it"
        )
    return [row for row in rows if row.line not in totals]


def _ends_with_its_sum(points: np.ndarray, fewest: int) -> bool:
    """Whether the last row is the total of `fewest` or more, with no label that we know.

    Grids, counts and symmetric sets can end in their sum by chance, so those are not suspected.
    """
    *above, last = points
    if len(above) < fewest or (last == above).any() or not last.all() or (points % 1 == 0).all():
        return False
    return bool(np.allclose(np.sum(above, 0), last, rtol=1e-9, atol=0))


def _with_plain_names(text: str, axes: tuple[str, ...]) -> str:
    """If one of the first lines has all these names, they become x0, x1, ….

    The names may be as we write them to a CSV, or without the apostrophe that guards a formula.
    """
    lines = text.split("\n", _SAMPLE)
    for names in map(as_text_cell, axes), axes:
        plain = {name.translate(_TYPOGRAPHY).strip(): f"x{axis}" for axis, name in enumerate(names)}
        for (number, line), separator in product(enumerate(lines[:_SAMPLE]), ",;\t| "):
            fields = _split(line.strip("\r").replace("\r", " "), separator)
            if plain.keys() <= set(fields):
                lines[number] = separator.join(plain.get(field, field) for field in fields)
                return "\n".join(lines)
    return text


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    if b"\0" in data[:200]:  # UTF-16 without a mark
        little = data[1:200:2].count(0) >= data[:200:2].count(0)
        return data.decode("utf-16-le" if little else "utf-16-be", "replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:  # digits are the same in every code page
        return data.decode("latin-1")


def _separator(lines: list[str], dim: int) -> str:
    """The separator that gives the most lines `dim` numbers, at best with nothing else."""

    def merit(separator: str) -> tuple[int, ...]:
        rows = [[field for field in _split(line, separator) if field] for line in lines]
        counts = [(sum(map(_is_number, row)), len(row)) for row in rows]
        clean = sum(numbers == fields >= dim for numbers, fields in counts)
        return clean, *(sum(numbers >= least for numbers, _ in counts) for least in (dim, 1))

    return max([";", "\t", "|", ",", " "], key=merit)


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [field.strip('"') for field in line.split()]
    fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _parse(field: str) -> float | None:
    match = _NUMBER.fullmatch(field.replace(",", "."))
    return float(f"{match[1]}e{match[2] or match[3] or 0}") if match else None


def _is_number(field: str) -> bool:
    return _parse(field) is not None


def _numeric_columns(rows: list[_Row]) -> list[int]:
    """The columns with a number in most of the lines that have any. Others are remarks."""
    numbers = [[c for c, field in enumerate(row.fields) if _is_number(field)] for row in rows]
    counts, lines = Counter(c for row in numbers for c in row), sum(map(bool, numbers))
    return sorted(column for column, count in counts.items() if 2 * count >= lines)


def _is_data(fields: list[str], numeric: list[int]) -> bool:
    """Whether a line is a row of data, perhaps a faulty one, and not a title or a header."""
    if fields == ["", *map(str, range(len(numeric) - 1))]:  # pandas' default header
        return False
    values = [fields[column] for column in numeric if column < len(fields)]
    if values and all(_is_number(value) or _NOT_FINITE.fullmatch(value) for value in values):
        return True
    whole = bool(numeric) and len(fields) == numeric[-1] + 1
    return whole and any(_is_number(value) and not value.isdigit() for value in values)


def _coordinates(numeric: list[int], names: list[str], dim: int) -> list[int]:
    """The numeric columns, less an index that the header names, and in the header's order."""
    if len(names) <= numeric[-1]:
        return numeric
    labels, columns = [re.sub(r"\s*[(\[].*", "", name).lower() for name in names], list(numeric)
    while len(columns) > dim and labels[columns[0]] in _INDEX_NAMES:
        columns.pop(0)
    for axes in (list("xyz"[:dim]), [f"x{axis}" for axis in range(dim)]):
        if len(axes) == dim and all(labels.count(axis) == 1 for axis in axes):
            named = [labels.index(axis) for axis in axes]
            # Surplus columns beside x, y may be more coordinates, but not beside x0, x1.
            sure = axes[0] == "x0" and f"x{dim}" not in labels and set(named) <= set(numeric)
            if sure or set(named) == set(columns):
                return named
    return columns


def _check_decimal_commas(path: Path, rows: list[_Row]) -> None:
    """A comma is a decimal mark, unless it may just as well group thousands."""
    commas = [(row.line, field) for row in rows for field in row.fields if "," in field]
    points = any("." in field for row in rows for field in row.fields)
    if commas and (points or all(_GROUPED.fullmatch(field) for _, field in commas)):
        line, field = commas[0]
        raise ValueError(
            f"{path}, line {line}: {field!r} is ambiguous, since its comma could be a decimal mark "
            "or group thousands. Use decimal points throughout, and no thousands separators"
        )


def _number(path: Path, line: int, field: str) -> float:
    value = _parse(field)
    if value is None or not np.isfinite(value):
        raise ValueError(
            f"{path}, line {line}: {field!r} is not a finite number. Correct or remove that line"
        )
    return value
