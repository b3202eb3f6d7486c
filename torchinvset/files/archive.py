"""The versioned `.npz` that results, sweeps and checkpoints share. See docs/file-format.md."""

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

#: The newest. A file says the oldest that describes it, so that older releases read it.
FORMAT_VERSION = 2


class Archive(dict[str, np.ndarray]):
    """A file's arrays, with its `kind` and its JSON `header`."""

    def __init__(self, path: Path, arrays: Mapping[str, np.ndarray]) -> None:
        super().__init__(arrays)
        self.path, self.kind, self.version = path, str(self["kind"]), int(self["format_version"])
        self.header: dict[str, Any] = json.loads(str(self["header"]))

    def __missing__(self, name: str) -> np.ndarray:
        raise ValueError(f"{self.path} is damaged: it lacks {name!r}. Compute it again")


def write_archive(
    path: Path, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Any], version: int = 1
) -> None:
    text = json.dumps(header, default=str)
    with replacing(path) as stream:
        np.savez(stream, format_version=version, kind=kind, header=text, **arrays)


def read_archive(path: PathLike) -> Archive:
    path = Path(path).expanduser()
    with path.open("rb") as stream:
        magic = stream.read(2)
        stream.seek(0)
        if magic and magic != b"PK":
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
def read_whole(archive: Archive) -> Iterator[None]:
    """Report a header that lacks a field, or has one of the wrong type, as damage."""
    try:
        yield
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"{archive.path} is damaged ({error!r}). Compute it again") from None


def _version_if_ours(stored: Mapping[str, np.ndarray]) -> int:
    """The file's format version, or 0. Other programs write a `format_version` too."""
    if not all(name in stored for name in ("format_version", "kind", "header")):
        return 0
    try:
        version, kind, header = stored["format_version"], stored["kind"], stored["header"]
        in_our_form = (version.dtype.kind, kind.dtype.kind, header.dtype.kind) == ("i", "U", "U")
        is_ours = in_our_form and not version.ndim and isinstance(json.loads(str(header)), dict)
    except ValueError:  # one is pickled, or the header is not JSON
        return 0
    return int(version) if is_ours else 0
