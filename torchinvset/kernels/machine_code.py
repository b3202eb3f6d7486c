"""Compile programs with LLVM, and keep the machine code in memory and on disk."""

from __future__ import annotations

import hashlib
import os
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

_loaded: dict[bytes, tuple[Any, int]] = {}  # each engine must outlive its function's address
_lock = threading.Lock()


def address_of(write: Callable[[str], str]) -> int:
    """Where the kernel is whose assembly `write` gives for the CPU's features."""
    import llvmlite.binding as llvm

    cpu, features = _host()
    text = write(features)
    key = hashlib.sha256(f"{llvm.llvm_version_info} {cpu} {features} {text}".encode()).digest()
    with _lock:
        if key not in _loaded:
            if (code := _read(key)) is None:
                _write(key, code := compiled(text))
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _loaded[key] = engine, engine.get_function_address("kernel")
    return _loaded[key][1]


def compiled(text: str) -> bytes:
    import llvmlite.binding as llvm

    module, machine = llvm.parse_assembly(text), _machine()
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    return machine.emit_object(module)


def cache_folder() -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchinvset"
    return Path(os.environ.get("TORCHINVSET_CACHE") or usual) / "kernels"


@cache
def _host() -> tuple[str, str]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features of every CPU
        return llvm.get_host_cpu_name(), ""


def _machine() -> Any:
    import llvmlite.binding as llvm

    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(*_host(), opt=1, jit=True)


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
