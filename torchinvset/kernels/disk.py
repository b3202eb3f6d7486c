"""Machine code that is kept from one run to the next."""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path


def cache_folder() -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchinvset"
    return Path(os.environ.get("TORCHINVSET_CACHE") or usual) / "kernels"


def kept(recipe: str, build: Callable[[], bytes]) -> bytes:
    """What `build` gives, or gave before. The `recipe` holds all that this depends on."""
    key = hashlib.sha256(recipe.encode()).digest()
    if (code := _read(key)) is None:
        _write(key, code := build())
    return code


def _read(key: bytes) -> bytes | None:
    """A file starts with a checksum, since a damaged one would crash the process."""
    with suppress(OSError, RuntimeError):
        stored = (cache_folder() / key.hex()).read_bytes()
        if stored[: len(key)] == hashlib.sha256(key + stored[len(key) :]).digest():
            return stored[len(key) :]
    return None


def _write(key: bytes, code: bytes) -> None:
    with suppress(OSError, RuntimeError):  # without a writable folder, each process compiles
        (folder := cache_folder()).mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as scratch:
            scratch.write(hashlib.sha256(key + code).digest() + code)
        os.replace(scratch.name, folder / key.hex())
