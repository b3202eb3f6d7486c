"""Atomic writes, which either finish or leave the old file as it was.

The data go to a scratch file in the same folder, which is then renamed to the target.
"""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]

#: A scratch file's name repeats this many characters of the target's. That is enough to recognize
#: it, and keeps the name within the length that file systems allow.
_NAME_CHARACTERS = 40
#: The random bytes in a scratch file's name, which keep simultaneous writers apart.
_RANDOM_BYTES = 4


def writable(path: PathLike, suffixes: Collection[str] = ()) -> Path:
    """Return the expanded path if a file can be written there, and otherwise raise an error.

    If `suffixes` are given, the name must end in one of them. The folder is tested with a scratch
    file, so that a bad path can be reported before a long run and not after it.
    """
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder. Give a file name")
    if suffixes and path.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: end the name in one of {', '.join(suffixes)}")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise PermissionError(f"cannot write {path}: it is read-only. Choose another name")
    try:
        scratch = _scratch_beside(path.resolve())
        scratch.touch(exist_ok=False)
        scratch.unlink()
    except OSError as error:
        raise PermissionError(
            f"cannot write {path}: {error.strerror}. Choose another folder"
        ) from None
    return path


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a stream whose contents replace the file at `path` once they are all on disk.

    The old file's permissions are kept. An OSError is reworded to name `path`, since it would
    otherwise name the scratch file, or no file at all.
    """
    target = path.resolve()  # write through a symlink, and do not replace the symlink itself
    scratch = _scratch_beside(target)
    try:
        with scratch.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        reason = f"cannot write {path}: {error.strerror or error}"
        if error.errno:
            raise OSError(error.errno, reason) from error
        raise OSError(reason) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def _scratch_beside(path: Path) -> Path:
    token = secrets.token_hex(_RANDOM_BYTES)
    return path.with_name(f".{path.name[:_NAME_CHARACTERS]}.{token}.part")
