"""Keep Numba's compiled loops in our own cache.

Numba's own cache does not suit a library. It writes into the installed package, where the folders
outlive an uninstall and then hide the next installation. It raises on a full disk and on a damaged
file, and two kinds of processor that share a home can be handed each other's code.

This module imports Numba, so import it only when needed.
"""

from __future__ import annotations

import inspect
import pickle
import sys
from contextlib import suppress
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from .. import cache


class LoopCache(NullCache):
    """The cache of one function, for the `_cache` attribute of its dispatcher.

    That interface of Numba's is not public. If it changes, or anything else fails here, the
    function is compiled again.
    """

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        self._function, self._options = function, options

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the cached compilation for the signature `sig`, or None."""
        target_context.refresh()
        with suppress(Exception):
            if stored := cache.read(self._recipe(sig, target_context.codegen())):
                return CompileResult._rebuild(target_context, *pickle.loads(stored))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Store the compilation `cres`, unless it is valid only in this process."""
        with suppress(Exception):
            if not cres.library.has_dynamic_globals:  # those are addresses in this process
                cache.write(self._recipe(sig, cres.codegen), dumps(cres._reduce()))

    def _recipe(self, signature: Any, codegen: Any) -> str:
        """Return a text that states everything that the compiled code depends on."""
        versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        function = (self._function.__module__, self._function.__qualname__, str(signature))
        processor = codegen.magic_tuple()
        return repr((versions, function, self._options, processor, _sources(self._function)))


def _sources(function: Any) -> list[str]:
    """Return all of our own source text that may be compiled into the function.

    That is its module, the numeric constants that the module can see, and the modules of the
    helpers that it imports.
    """
    modules, constants = {function.__module__}, []
    for name, value in sorted(function.__globals__.items()):
        if isinstance(value, int | float):
            constants.append(f"{name} = {value}")
        elif str(getattr(value, "__module__", "")).startswith("torchinvset."):
            modules.add(value.__module__)
    return [*constants, *(inspect.getsource(sys.modules[name]) for name in sorted(modules))]
