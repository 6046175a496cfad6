"""Detecting data, such as time stamps, columns or paths, in text that should hold only speech."""

import re
from collections.abc import Container, Sequence

from e2e.formats.document import CLOCK, Document
from lm.support.errors import InputError

_EXAMINED_CHARACTERS = 2000  # of each line
_SEPARATOR = r"[\s,;|]"
_FILE_NAME = r"\w\.(?i:wav|flac|mp[34]|ogg|opus|m4a|webm|sph|txt|lab|json|npy|ark)\b"
_FIELD_NAME = (
    r"id|text|transcript(?:ion)?|start|end|offset|duration|speaker|language|audio|path|[a-z]+(?:_[a-z]+)+"
)
# Signs that never occur in speech.
_SURE_SIGNS = {
    "a time stamp": rf"^\W?\d{{1,3}}:\d\d[:.,]\d\d|[\[(]\d+:\d\d[:.]\d[\d:.,;]*[\])]|\ds? ?--?> ?\d"
    rf"|^\W?{CLOCK}\W{{1,3}}{CLOCK}|^[{{\[]\d+[}}\]][{{\[]\d*[}}\]]|^\W?\d{{4}}-\d\d-\d\d[T ]\d\d:\d\d"
    r"|(?<![<\d])\d\d?:\d\d:\d\d[.,]\d",
    "numbers in columns": rf"(?:^|{_SEPARATOR})-?\d+\.\d+(?:\s+|[,;|])-?\d+\.\d+(?:$|{_SEPARATOR})"
    r"|^-?\d+\.\d+\s+\d+\s+\S+$|^-?\d+\.\d+\t|[,;|\t]\d+[;|\t]\d+(?:$|[,;|\t])|^\d+,\d+,[^\d\s]",
    "columns": r"\S\t+[^\t]+\t+\S|^[^\s|<]+\|\S|^\"?[A-Za-z][\w-]{0,80}\d\"?[,;][^\s\d]",
    "tags": r"^<[?!]\w|^<(?!font|span|v\b|a\b)[\w:]+\s+[\w:-]+=|^<(?![sbiu]>)([\w:]+)>.*</\1>$",
    "fields": r"^[\[{\s]*[\"'][\w -]+[\"']\s*:\s*[\"'\[{\d]|^\w+ ?= ?[\"\d]"
    rf"|^(?:- )?(?:{_FIELD_NAME})(?:: | ?= ?)"
    r"|^\[\s*[\"'].*[\"']\s*\]$|^\(\s*\S+\s+\".*\"\s*\)$|^b(?:'.*'|\".*\")$",
}
# Signs that may also be read out, or stand in a sentence.
_WEAK_SIGNS = {
    "a URL": r"\b(?:https?|ftp|s3|gs|file)://\S",
    "a file's name": rf"{_FILE_NAME}|(?<!\S)(?:[A-Za-z]:\\|\.{{0,2}}/[\w.-]+/)\w",
}
_SIGNS = {name: re.compile(sign) for name, sign in (_SURE_SIGNS | _WEAK_SIGNS).items()}
_LEADING_FILE = re.compile(rf"\S*{_FILE_NAME}")
_MIN_SENTENCE_WORDS = 2
_DECIMAL = r"\d+[.,]\d+"
# A single sentence may start or end with numbers like these, but nearly all lines of a file do not.
_NUMBER_COLUMNS = [
    re.compile(sign)
    for sign in (
        rf"^{_DECIMAL}\s.*[^\W\d]",
        rf"[^\W\d]\S{{0,3}}\s+-?{_DECIMAL}$",
        r"^\d+\s+\d{3,}\s+[^\W\d]",
        r"[^\W\d]\s+\d+\s+\d{3,}$",
        rf"^\S+\s+[AB12]\s+(?:{_DECIMAL}|\d+)\s+(?:{_DECIMAL}|\d+)\s+[^\W\d]\S*$",
    )
]
_NOT_AN_ID = re.compile(r"[<\[({]|\d+[.:,]\d|\d{4}-\d\d-\d\dT\d\d:|\w+=|[\w.-]+[|,;]\"?[^\W\d]")


def structure_in(text: str) -> str | None:
    """Return what makes `text` look like data, such as ``a URL``, or None if it looks like speech."""
    return next((name for name, sign in _SIGNS.items() if sign.search(text[:_EXAMINED_CHARACTERS])), None)


def data_in(line: str) -> str | None:
    """Return what `structure_in` finds, unless that is a URL or a file's name within a sentence."""
    found = structure_in(line)
    if found in _WEAK_SIGNS and not _LEADING_FILE.match(line):
        words = [word for word in line.split() if word.strip(".,:;!?").isalpha()]
        return found if len(words) < _MIN_SENTENCE_WORDS else None
    return found


def find_number_column(texts: Sequence[str]) -> int | None:
    """Return the index of the first text with a column of numbers, if nearly all `texts` have one."""
    for column in _NUMBER_COLUMNS:
        found = [n for n, text in enumerate(texts) if column.search(text[:_EXAMINED_CHARACTERS])]
        if len(found) > 1 and len(found) * 10 >= len(texts) * 9:
            return found[0]
    return None


def refuse_data(document: Document, after_id: bool = False, known: Container[str] = ()) -> None:
    """Raise InputError if many lines look like data. Prose may hold such a line now and then.

    With `after_id`, a line's first word is skipped if it is a `known` id or could be one.
    """
    texts = [_after_id(line, known) if after_id else line for line in document.sample]
    data = [(n, found) for n, text in enumerate(texts) if (found := data_in(text))]
    if len(data) * 2 < len(texts) and (len(data) < 2 or len(data) * 5 <= len(texts)):
        first = find_number_column(texts)
        data = [] if first is None else [(first, "numbers in columns")]
    if data:
        index, found = data[0]
        number, line = document.numbered_sample[index]
        raise InputError(
            f"{document.location(number)}: {line[:80]!r} holds {found}, but the file is in no known "
            "transcript format. Save it as SubRip, as JSON Lines with `text`, or as the spoken words alone."
        )


def _after_id(line: str, known: Container[str]) -> str:
    """Return the line without its first word, if that is an id."""
    first, *rest = line.split(maxsplit=1)
    is_id = first in known or not _NOT_AN_ID.match(first)
    return text if is_id and "\t" not in (text := "".join(rest)) else line
