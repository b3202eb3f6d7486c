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
#: The random bytes of a test entry, which tell it from one that an earlier test has left.
_TEST_BYTES = 8


def cache_folder() -> Path:
    """Return `TORCHINVSET_CACHE` if it is set, and otherwise the platform's usual cache folder."""
    if chosen := os.environ.get("TORCHINVSET_CACHE"):
        return Path(chosen).expanduser()
    import platformdirs

    return platformdirs.user_cache_path("torchinvset", appauthor=False)


def kept(recipe: str, build: Callable[[], bytes]) -> bytes:
    """Return the code for this recipe from the cache, or else call `build` and store its result.

    The `recipe` is a text that states everything that the code depends on.
    """
    code = read(recipe)
    if code is None:
        code = build()
        write(recipe, code)
    return code


def read(recipe: str, subfolder: str = "kernels") -> bytes | None:
    """Return the entry for this recipe, or None if it is absent or damaged."""
    return _read(subfolder, digest(recipe))


def read_all(subfolder: str) -> list[bytes]:
    """Return every undamaged entry in a subfolder of the cache."""
    with suppress(*_FAULTS):
        entries = (
            _read(subfolder, name) for name in sorted(os.listdir(cache_folder() / subfolder))
        )
        return [entry for entry in entries if entry is not None]
    return []


def write(recipe: str, code: bytes, subfolder: str = "kernels") -> None:
    """Store an entry, unless the cache is full or read-only."""
    name = digest(recipe)
    with suppress(*_FAULTS):
        folder = cache_folder() / subfolder
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # its contents will be executed
        with replacing(folder / name) as stream:
            stream.write(_checksum(name, code) + code)


def is_writable() -> bool:
    """Whether the cache can take an entry and give it back."""
    token = os.urandom(_TEST_BYTES)
    write("a test of the cache", token)
    return read("a test of the cache") == token


def digest(recipe: str) -> str:
    """Return the hash of a recipe, which is the name of its file."""
    return hashlib.sha256(recipe.encode()).hexdigest()


def _read(subfolder: str, name: str) -> bytes | None:
    """Return the contents of a file after its checksum, or None if the two do not match."""
    size = hashlib.sha256().digest_size
    with suppress(*_FAULTS):
        stored = (cache_folder() / subfolder / name).read_bytes()
        if stored[:size] == _checksum(name, stored[size:]):
            return stored[size:]
    return None


def _checksum(name: str, code: bytes) -> bytes:
    """Return a hash of the code and its name, so that a misnamed file counts as damaged too."""
    return hashlib.sha256(name.encode() + code).digest()
