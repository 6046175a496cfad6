"""The one error that means "the input is at fault", and help in wording it."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the file, the line or utterance, the cause and what to do."""


def nearest(name: str, known: Iterable[str]) -> str:
    """A hint to append to a message about a mistyped name; empty when nothing is close."""
    close = difflib.get_close_matches(name, list(known), n=1)
    return f" Did you mean {close[0]}?" if close else ""


def some(names: Iterable[object], most: int = 5) -> str:
    """The first few of many names: ``a, b, c and 12 more``."""
    listed = [str(name) for name in names]
    more = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + more
