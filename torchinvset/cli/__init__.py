"""The command line, `torchinvset COMMAND …`.

`arguments` and `values` parse the flags, `loading` builds the system, `commands` calls the library,
and `outputs` and `saving` write the files.
"""

from __future__ import annotations

import os
import shlex
import sys
from collections.abc import Sequence

from ..base.memory import explaining_memory_errors
from .arguments import parse
from .saving import note
from .terminal import print_in_any_encoding, stopping_as_on_ctrl_c

#: The exit status after an error. It is the one that argparse gives for a bad flag.
_MISTAKE = 2
#: The exit status of a stopped run. It is the one that shells report after Ctrl-C.
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, by default the process's arguments, and return the exit status.

    An error that the user can mend is printed as one line, unless `--traceback` is given.
    """
    print_in_any_encoding()
    words = list(sys.argv[1:] if argv is None else argv)
    options = parse(words)
    options.line = shlex.join(["torchinvset", *words])
    os.environ["MPLBACKEND"] = "agg"  # pictures only ever go to files
    try:
        with stopping_as_on_ctrl_c(), explaining_memory_errors():
            status = options.action(options)
            return _INTERRUPTED if status == "interrupted" else 0
    except KeyboardInterrupt:
        note("interrupted")
        return _INTERRUPTED
    except (ValueError, TypeError, OSError, RuntimeError, MemoryError, ImportError) as error:
        if options.traceback:
            raise
        note(f"error: {' '.join(str(error).split()) or repr(error)}")
        return _MISTAKE
