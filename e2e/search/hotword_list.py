"""Reading a user's list of hotwords."""

from functools import lru_cache
from pathlib import Path

from lm.support.errors import InputError
from lm.support.textfile import numbered_lines

MAX_HOTWORDS = 10_000
MAX_HOTWORD_CHARACTERS = 200
_LIST_SUFFIXES = (".txt", ".csv", ".tsv", ".lst", ".list", ".txt.gz")
_MAX_QUOTED_CHARACTERS = 60


def read_hotwords(path: str) -> tuple[str, ...]:
    """Return the distinct phrases of a file with one on each line. It is read again only if it changes."""
    return _read(path, Path(path).stat().st_mtime_ns if Path(path).is_file() else 0)


@lru_cache(maxsize=4)
def _read(path: str, modified_ns: int) -> tuple[str, ...]:
    phrases: dict[str, None] = {}
    for number, line in numbered_lines(path):
        phrase = " ".join(line.split())
        if len(phrase) > MAX_HOTWORD_CHARACTERS:
            raise InputError(
                f"{path}:{number}: {brief(phrase)} is too long for a hotword. Put each on a line of its own."
            )
        if phrase:
            phrases[phrase] = None
        if len(phrases) > MAX_HOTWORDS:
            raise InputError(f"{path}: has over {MAX_HOTWORDS:,} hotwords. Keep those that may be said.")
    if not phrases:
        raise InputError(f"{path}: has no hotwords. Write a word or a phrase on each line.")
    return tuple(phrases)


def looks_like_file(phrase: str) -> bool:
    """Whether a hotword ends like the name of a list of them."""
    return phrase.lower().endswith(_LIST_SUFFIXES)


def not_a_phrase(name: str | Path) -> InputError:
    """Return the error for a file's name that was given as a hotword."""
    return InputError(
        f"--hotwords takes a word or a phrase, and {brief(str(name))} names a file. "
        "Give a list with --hotwords-file (hotwords_file in Python)."
    )


def brief(value: object) -> str:
    """Return the `repr` of a value, cut to a length that suits a message."""
    quoted = repr(value)
    return quoted if len(quoted) <= _MAX_QUOTED_CHARACTERS else f"{quoted[:_MAX_QUOTED_CHARACTERS]}..."
