"""The process that a command runs in: the signals that stop it, and the text that it can print."""

from __future__ import annotations

import codecs
import math
import sys
import time
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..base.signals import handling_stops

#: Signals this close together count as one. `timeout` sends its signal to the process and then to
#: its group, and the second must not cut short the saving that the first has begun.
_ECHO_SECONDS = 1.0
#: ASCII spellings of the mathematical symbols that messages use.
_IN_ASCII = {"→": "->", "−": "-", "…": "...", "×": "x", "±": "+-", "·": "*", "≥": ">=", "≤": "<="}


@contextmanager
def stopping_as_on_ctrl_c() -> Iterator[None]:
    """Make every request to stop raise KeyboardInterrupt, so that the job saves what it has."""
    last = -math.inf

    def stop(number: int, frame: Any) -> None:
        nonlocal last
        if time.monotonic() > last + _ECHO_SECONDS:
            last = time.monotonic()
            raise KeyboardInterrupt

    with handling_stops(stop):
        yield


def print_in_any_encoding() -> None:
    """Spell out the characters that the output's encoding lacks, as Windows' cp1252 lacks δ."""
    codecs.register_error("torchinvset.spell_out", _spell_out)
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="torchinvset.spell_out")


def _spell_out(error: Any) -> tuple[str, int]:
    """An error handler for codecs: return the replacement text, and the position to go on from."""
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    """An ASCII spelling of the character, such as "delta" for δ, or else its escape sequence."""
    name = unicodedata.name(character, "")
    if name.startswith("GREEK") and " LETTER " in name:
        return name.split()[-1].lower().replace("lamda", "lambda")
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    if plain.isdigit() and name.startswith("SUPERSCRIPT"):
        return f"^{plain}"
    if "DOT ABOVE" in name:  # a derivative in time, as in ẋ
        return f"{plain}'"
    escaped = character.encode("ascii", "backslashreplace").decode()
    return _IN_ASCII.get(character) or plain or escaped
