"""Read points from a text table, as people, spreadsheets and Fortran programs save them.

The encoding, the separator and the decimal mark are detected. Titles, comments, remarks, index
columns and summary rows are skipped. Anything that could be read in two ways is refused, with its
line number, because a misread point would go unnoticed.
"""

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

#: Byte order marks. That of UTF-32 LE begins with that of UTF-16 LE, so it must be tried first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
#: A line with a comment. A spreadsheet's #N/A or #DIV/0! stands for a value, and starts no comment.
_COMMENT = re.compile(r"^(?!.*#[A-Z/0]{3,}[!?]|.*#N/A)(.*?)(?:#|%|!|//).*")
#: A number. Fortran may write D or Q for E, and drops the letter before a three-digit exponent.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdDqQ]([+-]?\d+)|([+-]\d{3}))?")
#: A number such as 1,234, whose comma may be a decimal mark or may group thousands.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
#: The ways in which programs write a value that is missing or infinite.
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity|na|n/a|null|none|#.*)", re.IGNORECASE)
#: The headers of leading columns that count the rows, and are not coordinates.
_INDEX_NAMES = ("", "t", "time", "step", "index", "id", "n", "k", "i")
#: The labels of rows that sum up the others, in a spreadsheet or from pandas' `describe`.
_TOTAL = re.compile(r"\b((sub)?totals?|sums?)\b", re.IGNORECASE)
_STATISTIC = re.compile(r"\W*(mean|average|avg|count|std|stdev|variance)\b", re.IGNORECASE)
_QUANTILE = re.compile(r"\W*(min|minimum|median|max|maximum)\b", re.IGNORECASE)
#: A last row is suspected of being a total only if it has this many rows above it, since fewer can
#: add up to it by chance. A label in the last row makes a total more likely.
_LEAST_SUMMED = 4
_LEAST_SUMMED_IF_LABELLED = 2
#: The relative difference up to which a row equals a sum. It allows for rounding.
_SUM_TOLERANCE = 1e-9
#: The layout is inferred from this many lines. They are taken from the end, where no title is.
_LAYOUT_LINES = 200
#: A header with the names of the axes is sought in this many lines from the start.
_HEADER_LINES = 200
#: This many bytes are searched for the zeros that show UTF-16 without a byte order mark.
_ENCODING_BYTES = 200
#: Turns a typographic minus and no-break spaces into plain ones, and drops DOS's end-of-file
#: character and byte order marks.
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\x1a": "", "\ufeff": ""})


class _Row(NamedTuple):
    """The fields of one line, and its number in the file, counted from 1."""

    line: int
    fields: list[str]


def read_table(path: Path, dim: int, axes: tuple[str, ...] | None = None) -> np.ndarray:
    """Return the `(n, dim)` points of a text file, or raise a ValueError that names the bad line.

    If the header has the names in `axes`, then those columns may come in any order.
    """
    lines = _content_lines(path, axes)
    separator = _separator([line for _, line in lines[-_LAYOUT_LINES:]], dim)
    rows = [_Row(number, _split(line, separator)) for number, line in lines]
    rows = _without_summaries(path, rows)
    numeric = _numeric_columns(rows[-_LAYOUT_LINES:])
    first = next((i for i, row in enumerate(rows) if _is_data(row.fields, numeric)), None)
    if first is None:
        raise ValueError(f"{path} holds no rows of numbers; line {lines[0][0]} is {lines[0][1]!r}")
    header = rows[first - 1].fields if first else []
    rows = rows[first:]
    _check_widths(path, rows, numeric[-1] + 1)
    columns = _coordinates(numeric, header, dim)
    if len(columns) != dim:
        raise ValueError(
            f"{path}, line {rows[0].line}: {len(columns)} columns, but the box has {dim} axes. "
            "Keep one column for each axis; name a leading time column 't' in a header; and with "
            "decimal commas, separate the columns by ';'"
        )
    return _points(path, rows, columns)


def _content_lines(path: Path, axes: tuple[str, ...] | None) -> list[tuple[int, str]]:
    """Return the number and the text of each line that holds more than comments and separators."""
    text = _decode(path.read_bytes()).translate(_TYPOGRAPHY)
    if axes:
        # A name may look like a number or hold the start of a comment, so it is replaced first.
        text = _with_plain_names(text, axes)
    stripped = (_COMMENT.sub(r"\1", line).strip(" ") for line in text.splitlines())
    lines = [(number, line) for number, line in enumerate(stripped, 1) if line.strip(',;|"\t ')]
    if not lines:
        raise ValueError(f"{path} holds no numbers: give one point on each line")
    return lines


def _check_widths(path: Path, rows: list[_Row], width: int) -> None:
    """Refuse a row that has fewer than `width` fields, or a number after them."""
    for row in rows:
        if len(row.fields) < width or any(map(_is_number, row.fields[width:])):
            raise ValueError(
                f"{path}, line {row.line}: {len(row.fields)} values, where the other lines have "
                f"{width}. Correct or remove that line"
            )


def _points(path: Path, rows: list[_Row], columns: list[int]) -> np.ndarray:
    """Return the numbers in these columns, unless one is ambiguous or the last row is a total."""
    is_labelled = any(field and not _is_number(field) for field in rows[-1].fields)
    rows = [_Row(row.line, [row.fields[column] for column in columns]) for row in rows]
    _check_decimal_commas(path, rows)
    points = np.array([[_number(path, row.line, field) for field in row.fields] for row in rows])
    if _ends_with_its_sum(points, _LEAST_SUMMED_IF_LABELLED if is_labelled else _LEAST_SUMMED):
        raise ValueError(
            f"{path}, line {rows[-1].line}: these are the sums of the lines above. If that is a "
            "total, remove the line or label it 'Total'. If it is a point, move it up"
        )
    return points


def _without_summaries(path: Path, rows: list[_Row]) -> list[_Row]:
    """Return the rows without those that have a label such as "Total" or "Mean".

    If every point has a label too, then "min" or "median" is taken for the name of a point, and
    "mean" is refused as ambiguous.
    """
    labels = {
        row.line: " ".join(field for field in row.fields if not _is_number(field)).strip()
        for row in rows
        if any(map(_is_number, row.fields))
    }
    totals = {line for line, label in labels.items() if _TOTAL.search(label)}
    statistics = {line for line, label in labels.items() if _STATISTIC.match(label)} - totals
    quantiles = {line for line, label in labels.items() if _QUANTILE.match(label)}
    points = labels.keys() - totals - statistics - quantiles
    if not points:
        # There is nothing else to sum up, so some or all of these labels must name points.
        dropped = totals if labels.keys() - totals else set()
        return [row for row in rows if row.line not in dropped]
    if not all(labels[line] for line in points):
        totals |= statistics | quantiles
    elif statistics:
        raise ValueError(
            f"{path}, line {min(statistics)}: {labels[min(statistics)]!r} could name a point, or "
            "sum up the others. Remove that line, or rename it"
        )
    return [row for row in rows if row.line not in totals]


def _ends_with_its_sum(points: np.ndarray, fewest: int) -> bool:
    """Whether the last row is the sum of the rows above it, which number `fewest` or more.

    Grids, counts and symmetric sets can end in their sum by chance. So a table is not suspected if
    it has only whole numbers, or if its last row has a zero or repeats a value of its column.
    """
    *above, last = points
    if len(above) < fewest or (last == above).any() or not last.all() or (points % 1 == 0).all():
        return False
    return bool(np.allclose(np.sum(above, 0), last, rtol=_SUM_TOLERANCE, atol=0))


def _with_plain_names(text: str, axes: tuple[str, ...]) -> str:
    """Return the text with the names of the axes in its header replaced by x0, x1 and so on.

    The header is the first line that has all the names. They may be as `write_csv` writes them, or
    without the apostrophe that keeps a name from being taken for a formula.
    """
    lines = text.split("\n", _HEADER_LINES)
    for names in map(as_text_cell, axes), axes:
        plain = {name.translate(_TYPOGRAPHY).strip(): f"x{axis}" for axis, name in enumerate(names)}
        for (number, line), separator in product(enumerate(lines[:_HEADER_LINES]), ",;\t| "):
            fields = _split(line.strip("\r").replace("\r", " "), separator)
            if plain.keys() <= set(fields):
                lines[number] = separator.join(plain.get(field, field) for field in fields)
                return "\n".join(lines)
    return text


def _decode(data: bytes) -> str:
    """Return the text of a file in UTF-8, UTF-16, UTF-32 or a code page of one byte."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    start = data[:_ENCODING_BYTES]
    if b"\0" in start:  # UTF-16 without a mark, in which the high byte of an ASCII character is 0
        little_endian = start[1::2].count(0) >= start[::2].count(0)
        return data.decode("utf-16-le" if little_endian else "utf-16-be", "replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:  # digits are the same in every code page
        return data.decode("latin-1")


def _separator(lines: list[str], dim: int) -> str:
    """Return the separator that splits the most lines into `dim` or more numbers and nothing else.

    Ties go to the one that gives the most lines `dim` numbers among other fields, and then to the
    one that gives the most lines any number.
    """

    def merit(separator: str) -> tuple[int, ...]:
        rows = [[field for field in _split(line, separator) if field] for line in lines]
        counts = [(sum(map(_is_number, row)), len(row)) for row in rows]
        clean = sum(numbers == fields >= dim for numbers, fields in counts)
        with_enough = sum(numbers >= dim for numbers, _ in counts)
        with_any = sum(numbers >= 1 for numbers, _ in counts)
        return clean, with_enough, with_any

    return max([";", "\t", "|", ",", " "], key=merit)


def _split(line: str, separator: str) -> list[str]:
    """Return the fields of a line, without quotes, outer spaces or empty fields at its end."""
    if separator == " ":
        return [field.strip('"') for field in line.split()]
    fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _parse(field: str) -> float | None:
    """Return the number in a field, or None. A comma counts as a decimal mark."""
    match = _NUMBER.fullmatch(field.replace(",", "."))
    if not match:
        return None
    mantissa, exponent = match[1], match[2] or match[3] or 0
    return float(f"{mantissa}e{exponent}")


def _is_number(field: str) -> bool:
    return _parse(field) is not None


def _numeric_columns(rows: list[_Row]) -> list[int]:
    """Return the columns that hold a number in at least half of the rows with any number.

    The other columns are taken for remarks.
    """
    numbers = [[c for c, field in enumerate(row.fields) if _is_number(field)] for row in rows]
    counts = Counter(column for row in numbers for column in row)
    lines = sum(1 for row in numbers if row)
    return sorted(column for column, count in counts.items() if 2 * count >= lines)


def _is_data(fields: list[str], numeric: list[int]) -> bool:
    """Whether a line is a row of data, perhaps a faulty one, and not a title or a header."""
    if fields == ["", *map(str, range(len(numeric) - 1))]:  # pandas' default header
        return False
    values = [fields[column] for column in numeric if column < len(fields)]
    if values and all(_is_number(value) or _NOT_FINITE.fullmatch(value) for value in values):
        return True
    has_full_width = bool(numeric) and len(fields) == numeric[-1] + 1
    return has_full_width and any(_is_number(value) and not value.isdigit() for value in values)


def _coordinates(numeric: list[int], names: list[str], dim: int) -> list[int]:
    """Return the columns that hold the coordinates, in the order of the axes.

    These are the `numeric` columns, without leading ones that the header `names` as an index. If
    the header has x, y, z or x0, x1 and so on, then those names give the order.
    """
    if len(names) <= numeric[-1]:
        return numeric
    labels = [re.sub(r"\s*[(\[].*", "", name).lower() for name in names]  # without units
    columns = list(numeric)
    while len(columns) > dim and labels[columns[0]] in _INDEX_NAMES:
        columns.pop(0)
    for axes in (list("xyz"[:dim]), [f"x{axis}" for axis in range(dim)]):
        if len(axes) == dim and all(labels.count(axis) == 1 for axis in axes):
            named = [labels.index(axis) for axis in axes]
            # Surplus columns beside x, y may be more coordinates, but not beside x0, x1.
            is_complete = axes[0] == "x0" and f"x{dim}" not in labels and set(named) <= set(numeric)
            if is_complete or set(named) == set(columns):
                return named
    return columns


def _check_decimal_commas(path: Path, rows: list[_Row]) -> None:
    """Refuse commas in numbers if they could group thousands, and not be decimal marks.

    That is so if the table also has decimal points, or if every comma looks like that of 1,234.
    """
    commas = [(row.line, field) for row in rows for field in row.fields if "," in field]
    has_decimal_points = any("." in field for row in rows for field in row.fields)
    if commas and (has_decimal_points or all(_GROUPED.fullmatch(field) for _, field in commas)):
        line, field = commas[0]
        raise ValueError(
            f"{path}, line {line}: {field!r} is ambiguous, since its comma could be a decimal mark "
            "or group thousands. Use decimal points throughout, and no thousands separators"
        )


def _number(path: Path, line: int, field: str) -> float:
    """Return the finite number in a field, or raise a ValueError that names its line."""
    value = _parse(field)
    if value is None or not np.isfinite(value):
        raise ValueError(
            f"{path}, line {line}: {field!r} is not a finite number. Correct or remove that line"
        )
    return value
