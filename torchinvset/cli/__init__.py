"""The command line."""

from __future__ import annotations

import os
import shlex
import sys
from collections.abc import Sequence

from ..base.memory import explaining_memory_errors
from .arguments import parse
from .saving import note
from .terminal import print_in_any_encoding, stopping_as_on_ctrl_c

_MISTAKE, _INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    print_in_any_encoding()
    words = list(sys.argv[1:] if argv is None else argv)
    options = parse(words)
    options.line = shlex.join(["torchinvset", *words])
    os.environ["MPLBACKEND"] = "agg"  # pictures only ever go to files
    try:
        with stopping_as_on_ctrl_c(), explaining_memory_errors():
            return _INTERRUPTED if options.action(options) == "interrupted" else 0
    except KeyboardInterrupt:
        note("interrupted")
        return _INTERRUPTED
    except (ValueError, TypeError, OSError, RuntimeError, MemoryError, ImportError) as error:
        if options.traceback:
            raise
        note(f"error: {' '.join(str(error).split()) or repr(error)}")
        return _MISTAKE
