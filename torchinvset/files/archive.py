"""The versioned `.npz` format that results, sweeps and checkpoints share.

Besides its own arrays, each file holds a `format_version`, a `kind` and a JSON `header`. Nothing is
pickled, so reading a file runs no code. See docs/file-format.md.
"""

from __future__ import annotations

import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .atomic import PathLike, replacing

#: The newest version of the format. A file states the oldest version that describes it, so that
#: older releases can read it where possible.
FORMAT_VERSION = 2


class Archive(dict[str, np.ndarray]):
    """The arrays of a file by name, with its `path`, `kind`, format `version` and `header`.

    Asking for an array that is absent raises a ValueError, which reports the file as damaged.
    """

    def __init__(self, path: Path, arrays: Mapping[str, np.ndarray]) -> None:
        super().__init__(arrays)
        self.path = path
        self.kind = str(self["kind"])
        self.version = int(self["format_version"])
        self.header: dict[str, Any] = json.loads(str(self["header"]))

    def __missing__(self, name: str) -> np.ndarray:
        raise ValueError(f"{self.path} is damaged: it lacks {name!r}. Compute it again")


def write_archive(
    path: Path, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Any], version: int = 1
) -> None:
    """Write an archive atomically. `version` is the oldest format that describes its contents."""
    text = json.dumps(header, default=str)
    with replacing(path) as stream:
        np.savez(stream, format_version=version, kind=kind, header=text, **arrays)


def read_archive(path: PathLike) -> Archive:
    """Read a whole archive, or raise a ValueError if it is foreign, damaged or too new."""
    path = Path(path).expanduser()
    with path.open("rb") as stream:
        magic = stream.read(2)
        stream.seek(0)
        if magic and magic != b"PK":  # an empty file is reported below, as truncated
            raise ValueError(f"{path} is not an .npz file. Only torchinvset's .npz files load")
        try:
            with np.load(stream, allow_pickle=False) as stored:
                version = _version_if_ours(stored)
                arrays = dict(stored) if 1 <= version <= FORMAT_VERSION else {}
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} is truncated or damaged ({error}). Copy or compute it again"
            ) from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade torchinvset"
        )
    if not arrays:
        raise ValueError(f"{path} was not written by torchinvset. Open it with numpy.load")
    return Archive(path, arrays)


@contextmanager
def reporting_damage(archive: Archive) -> Iterator[None]:
    """Report a missing or mistyped header field, met inside a `with` block, as a damaged file."""
    try:
        yield
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"{archive.path} is damaged ({error!r}). Compute it again") from None


def _version_if_ours(stored: Mapping[str, np.ndarray]) -> int:
    """Return the file's format version, or 0 if torchinvset did not write it.

    Other programs write a `format_version` too, so all three standard entries are examined.
    """
    if not all(name in stored for name in ("format_version", "kind", "header")):
        return 0
    try:
        version, kind, header = stored["format_version"], stored["kind"], stored["header"]
        in_our_form = (version.dtype.kind, kind.dtype.kind, header.dtype.kind) == ("i", "U", "U")
        is_ours = in_our_form and not version.ndim and isinstance(json.loads(str(header)), dict)
    except ValueError:  # an entry is pickled, or the header is not JSON
        return 0
    return int(version) if is_ours else 0
