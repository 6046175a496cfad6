"""Telling text that is data from text that somebody said."""

import re

_SIGNS = {
    "a time stamp": r"\d:\d\d[:.,]\d\d|^\W{0,2}\d{1,3}:\d\d\W{0,2}(?:$|\t)|\d\s?-->\s?\d",
    "numbers in columns": r"(?:^|[\s,;|])\d+\.\d+[\s,;|]+\d+\.\d+(?:$|[\s,;|])",
    "a URL": r"\b(?:https?|ftp|s3|gs|file)://\S",
    "a file's name": r"(?i:\w\.(?:wav|flac|mp[34]|ogg|opus|m4a|sph|txt|lab|json|npy|ark)\b)",
}
_STRUCTURE = [(name, re.compile(sign)) for name, sign in _SIGNS.items()]


def structure_in(text: str) -> str | None:
    """What makes `text` look like data, in words for a message: ``a URL``. None if it looks like speech."""
    return next((name for name, sign in _STRUCTURE if sign.search(text)), None)
