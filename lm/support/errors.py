"""The exception for bad input, and helpers for wording its messages."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the file, the line or utterance, the cause and what to do."""


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean X?" for the known name closest to a mistyped one, or "" if none is close."""
    close = difflib.get_close_matches(name, list(known), n=1)
    return f" Did you mean {close[0]}?" if close else ""


def abbreviated_list(names: Iterable[object], most: int = 5) -> str:
    """Return the first few of many names, for a message: ``a, b, c and 12 more``."""
    listed = [str(name) for name in names]
    more = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + more
