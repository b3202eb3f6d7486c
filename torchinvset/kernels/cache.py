"""The cache of compiled code: our own kernels, Numba's loops and KeOps' modules.

An entry is named by a hash of everything that it depends on, the kind of processor included. So
any number of processes and machines can share one folder without locks. Each file starts with a
checksum, because loading damaged machine code would crash the process. No fault of the cache is an
error: an entry that cannot be read or written is compiled again.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ..files.atomic import replacing

#: What a file system raises, and what Python raises for a user who has no home.
_FAULTS = (OSError, RuntimeError)


def cache_folder() -> Path:
    """`TORCHINVSET_CACHE` if it is set, and otherwise the platform's usual place."""
    if chosen := os.environ.get("TORCHINVSET_CACHE"):
        return Path(chosen).expanduser()
    import platformdirs

    return platformdirs.user_cache_path("torchinvset", appauthor=False)


def kept(recipe: str, build: Callable[[], bytes]) -> bytes:
    """The code that `build` returns, from the cache if it is there.

    The `recipe` is a text that states everything that the code depends on.
    """
    if (code := read(recipe)) is None:
        write(recipe, code := build())
    return code


def read(recipe: str, shelf: str = "kernels") -> bytes | None:
    """The entry for this recipe in the subfolder `shelf`, or None if it is absent or damaged."""
    return _read(shelf, digest(recipe))


def read_all(shelf: str) -> list[bytes]:
    """Every undamaged entry in the subfolder `shelf`."""
    with suppress(*_FAULTS):
        entries = (_read(shelf, name) for name in sorted(os.listdir(cache_folder() / shelf)))
        return [entry for entry in entries if entry is not None]
    return []


def write(recipe: str, code: bytes, shelf: str = "kernels") -> None:
    """Store an entry, unless the cache is full or read-only."""
    name = digest(recipe)
    with suppress(*_FAULTS):
        folder = cache_folder() / shelf
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # its contents will be executed
        with replacing(folder / name) as stream:
            stream.write(_checksum(name, code) + code)


def is_writable() -> bool:
    """Whether the cache can take an entry and give it back."""
    write("a test of the cache", token := os.urandom(8))
    return read("a test of the cache") == token


def digest(recipe: str) -> str:
    return hashlib.sha256(recipe.encode()).hexdigest()


def _read(shelf: str, name: str) -> bytes | None:
    size = hashlib.sha256().digest_size
    with suppress(*_FAULTS):
        stored = (cache_folder() / shelf / name).read_bytes()
        if stored[:size] == _checksum(name, stored[size:]):
            return stored[size:]
    return None


def _checksum(name: str, code: bytes) -> bytes:
    """The name is part of it, so that a file under the wrong name counts as damaged."""
    return hashlib.sha256(name.encode() + code).digest()
