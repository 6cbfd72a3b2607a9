"""Text for a stream that cannot encode all of Unicode, such as a redirected one on Windows."""

import codecs
import sys
import unicodedata

ERRORS = "pymim-plain"  # the name of the codec error handler
# Our own symbols that the Western European code page lacks.
_BEYOND_CP1252 = {
    "−": "-",
    "∞": "Inf",
    "≥": ">=",
    "≤": "<=",
    "→": "->",
    "←": "<-",
    "\u0304": "-bar",
}
_PLAIN = _BEYOND_CP1252 | {"–": "-", "—": "-", "…": "...", "±": "+/-", "×": "x", "²": "^2"}
_TO_CP1252 = str.maketrans(_BEYOND_CP1252)


def _stand_in(error: UnicodeError) -> tuple[str, int]:
    """A plain equivalent, a letter without its accent, or else an escape."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    letter = unicodedata.normalize("NFD", character).encode("ascii", "ignore").decode()
    escape = character.encode("ascii", "backslashreplace").decode()
    return _PLAIN.get(character) or letter or escape, error.start + 1


codecs.register_error(ERRORS, _stand_in)


def with_plain_symbols(text: str) -> str:
    return text.translate(_TO_CP1252)


def for_stdout(text: str) -> str:
    """Unchanged, unless printing it would raise."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, ERRORS).decode(encoding)
