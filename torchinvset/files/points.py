"""Read starting points from whatever the user has: a tensor, an array, a result or a file."""

from __future__ import annotations

import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ..base.checks import point_rows
from .table import read_table


def starting_points(
    start: Any, dim: int, names: tuple[str, ...] | None = None, what: str = "start"
) -> Tensor:
    """Return `start` as an `(n, dim)` tensor of finite points, in the user's coordinates.

    `names` are the names of the axes, by which a table's columns are matched. `what` is the name of
    the argument in an error message.
    """
    if isinstance(start, str | os.PathLike):
        path = Path(start).expanduser()
        if not path.is_file():
            raise FileNotFoundError(f"the {what} file {path} does not exist")
        return point_rows(str(path), _read(path, dim, names), dim)
    return point_rows(what, start, dim)


def _read(path: Path, dim: int, names: tuple[str, ...] | None) -> np.ndarray:
    """Read a `.npy`, `.npz` or `.mat` file, known by its first bytes, or else a text table."""
    with path.open("rb") as stream:
        magic = stream.read(6)
        stream.seek(0)
        try:
            if magic == b"\x93NUMPY":
                return np.load(stream, allow_pickle=False)
            if magic.startswith(b"PK\x03\x04"):
                return np.load(stream, allow_pickle=False)["points"]
            if magic == b"MATLAB" and path.suffix.lower() == ".mat":
                from scipy.io import loadmat

                return loadmat(stream)["points"]
        except KeyError:
            raise ValueError(
                f"{path} has no array named 'points'. Save the points as .npy or CSV"
            ) from None
        except (zipfile.BadZipFile, EOFError, OSError, ValueError, NotImplementedError) as error:
            raise ValueError(f"{path} is damaged or not plain numbers ({error})") from None
    return read_table(path, dim, names)
