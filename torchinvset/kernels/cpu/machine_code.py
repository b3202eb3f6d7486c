"""Compile LLVM assembly for this CPU, and load the machine code into the process."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

from ..cache import kept

#: The engine and the address of each loaded kernel. An address is valid while its engine lives.
_loaded: dict[bytes, tuple[Any, int]] = {}
_lock = threading.Lock()


def address_of(write: Callable[[str], str]) -> int:
    """Return the address of the function `kernel` in the assembly that `write(features)` gives.

    `features` lists what this CPU can do, such as "+avx2". The same assembly is loaded only once in
    a process, and is compiled only if it is not in the cache.
    """
    import llvmlite.binding as llvm

    cpu, features = _host()
    text = write(features)
    recipe = f"{llvm.llvm_version_info} {cpu} {features} {text}"
    key = hashlib.sha256(recipe.encode()).digest()
    with _lock:
        if key not in _loaded:
            code = kept(recipe, lambda: compiled(text))
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _loaded[key] = engine, engine.get_function_address("kernel")
    return _loaded[key][1]


def compiled(text: str) -> bytes:
    """Return the object code for this assembly."""
    import llvmlite.binding as llvm

    module, machine = llvm.parse_assembly(text), _machine()
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    return machine.emit_object(module)


@cache
def _host() -> tuple[str, str]:
    """Initialize LLVM, and return the name and the features of this CPU."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features of every CPU
        return llvm.get_host_cpu_name(), ""


def _machine() -> Any:
    """Return a new LLVM target machine for this CPU."""
    import llvmlite.binding as llvm

    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(*_host(), opt=1, jit=True)
