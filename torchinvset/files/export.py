"""Write results for other programs, as CSV and MATLAB files."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .atomic import replacing

#: The kinds of file that a result can be saved as.
SUFFIXES = (".npz", ".csv", ".mat")


def as_text_cell(name: str) -> str:
    """Return the name, behind an apostrophe if a spreadsheet would take it for a formula.

    A name that starts with an apostrophe gets one too, so that no two names give the same cell.
    """
    return f"'{name}" if name.lstrip().startswith(tuple("=+-@'")) else name


def write_csv(
    path: Path, axes: Sequence[str] | None, points: np.ndarray, extra: Mapping[str, np.ndarray]
) -> None:
    """Write a header, and then one line for each of the `(n, d)` points, with every digit kept.

    The coordinates are named by `axes`, or else x0, x1 and so on. The `extra` columns follow them.
    """
    coordinates = axes or [f"x{axis}" for axis in range(points.shape[1])]
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(map(as_text_cell, [*coordinates, *extra]))
    with replacing(path) as stream:
        stream.write(header.getvalue().encode())
        np.savetxt(stream, np.column_stack([points, *extra.values()]), "%.17g", ",")


def write_rows(path: Path, names: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table of words and numbers, with every digit kept. None is an empty cell."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(as_text_cell, names), *rows])
    with replacing(path) as stream:
        stream.write(text.getvalue().encode())


def write_mat(path: Path, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Write each array and header field as a MATLAB variable. Nested fields become JSON text."""
    from scipy.io import savemat

    fields = {
        name: value if isinstance(value, str | int | float) else json.dumps(value, default=str)
        for name, value in header.items()
    }
    with replacing(path) as stream:
        savemat(stream, {**fields, **arrays}, oned_as="column")
