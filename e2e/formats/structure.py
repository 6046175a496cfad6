"""Telling text that is data from text that somebody said."""

import re
from collections.abc import Container, Sequence

from e2e.formats.document import CLOCK, Document
from lm.support.errors import InputError

_GAP = r"[\s,;|]"
_FILE = r"\w\.(?i:wav|flac|mp[34]|ogg|opus|m4a|webm|sph|txt|lab|json|npy|ark)\b"
_KEY = r"id|text|transcript(?:ion)?|start|end|offset|duration|speaker|language|audio|path|[a-z]+(?:_[a-z]+)+"
# Nobody says these.
_LAYOUTS = {
    "a time stamp": rf"^\W?\d{{1,3}}:\d\d[:.,]\d\d|[\[(]\d+:\d\d[:.]\d[\d:.,;]*[\])]|\ds? ?--?> ?\d"
    rf"|^\W?{CLOCK}\W{{1,3}}{CLOCK}|^[{{\[]\d+[}}\]][{{\[]\d*[}}\]]|^\W?\d{{4}}-\d\d-\d\d[T ]\d\d:\d\d"
    r"|(?<![<\d])\d\d?:\d\d:\d\d[.,]\d",
    "numbers in columns": rf"(?:^|{_GAP})-?\d+\.\d+(?:\s+|[,;|])-?\d+\.\d+(?:$|{_GAP})"
    r"|^-?\d+\.\d+\s+\d+\s+\S+$|^-?\d+\.\d+\t|[,;|\t]\d+[;|\t]\d+(?:$|[,;|\t])|^\d+,\d+,[^\d\s]",
    "columns": r"\S\t+[^\t]+\t+\S|^[^\s|<]+\|\S|^\"?[A-Za-z][\w-]{0,80}\d\"?[,;][^\s\d]",
    "tags": r"^<[?!]\w|^<(?!font|span|v\b|a\b)[\w:]+\s+[\w:-]+=|^<(?![sbiu]>)([\w:]+)>.*</\1>$",
    "fields": r"^[\[{\s]*[\"'][\w -]+[\"']\s*:\s*[\"'\[{\d]|^\w+ ?= ?[\"\d]"
    rf"|^(?:- )?(?:{_KEY})(?:: | ?= ?)"
    r"|^\[\s*[\"'].*[\"']\s*\]$|^\(\s*\S+\s+\".*\"\s*\)$|^b(?:'.*'|\".*\")$",
}
# These may be read out, or stand in a sentence.
_NAMES = {
    "a URL": r"\b(?:https?|ftp|s3|gs|file)://\S",
    "a file's name": rf"{_FILE}|(?<!\S)(?:[A-Za-z]:\\|\.{{0,2}}/[\w.-]+/)\w",
}
_SIGNS = {name: re.compile(sign) for name, sign in (_LAYOUTS | _NAMES).items()}
_LEADING_FILE = re.compile(rf"\S*{_FILE}")
_WORDS_OF_A_SENTENCE = 2
_DECIMAL = r"\d+[.,]\d+"
# One sentence may start or end like this, but not nearly all.
_COLUMNS = [
    re.compile(sign)
    for sign in (
        rf"^{_DECIMAL}\s.*[^\W\d]",
        rf"[^\W\d]\S{{0,3}}\s+-?{_DECIMAL}$",
        r"^\d+\s+\d{3,}\s+[^\W\d]",
        r"[^\W\d]\s+\d+\s+\d{3,}$",
        rf"^\S+\s+[AB12]\s+(?:{_DECIMAL}|\d+)\s+(?:{_DECIMAL}|\d+)\s+[^\W\d]\S*$",
    )
]
_NO_ID = re.compile(r"[<\[({]|\d+[.:,]\d|\d{4}-\d\d-\d\dT\d\d:|\w+=|[\w.-]+[|,;]\"?[^\W\d]")


def structure_in(text: str) -> str | None:
    """What makes `text` look like data, in words for a message: ``a URL``. None if it looks like speech."""
    return next((name for name, sign in _SIGNS.items() if sign.search(text[:2000])), None)


def data_in(line: str) -> str | None:
    """Like `structure_in`, but a sentence may mention a URL or a file."""
    found = structure_in(line)
    if found in _NAMES and not _LEADING_FILE.match(line):
        words = [word for word in line.split() if word.strip(".,:;!?").isalpha()]
        return found if len(words) < _WORDS_OF_A_SENTENCE else None
    return found


def numbers_beside(texts: Sequence[str]) -> int | None:
    """If nearly all `texts` have a column of numbers beside their words, the first that does."""
    for column in _COLUMNS:
        found = [n for n, text in enumerate(texts) if column.search(text[:2000])]
        if len(found) > 1 and len(found) * 10 >= len(texts) * 9:
            return found[0]
    return None


def refuse_data(document: Document, after_id: bool = False, known: Container[str] = ()) -> None:
    """Raise if many lines look like data. Prose may hold such a line now and then.

    With `after_id` a line's first word is passed over, if it is a `known` id or could be one.
    """
    texts = [_after_id(line, known) if after_id else line for line in document.sample]
    data = [(n, found) for n, text in enumerate(texts) if (found := data_in(text))]
    if len(data) * 2 < len(texts) and (len(data) < 2 or len(data) * 5 <= len(texts)):
        first = numbers_beside(texts)
        data = [] if first is None else [(first, "numbers in columns")]
    if data:
        (number, line), found = document.numbered_sample[data[0][0]], data[0][1]
        raise InputError(
            f"{document.place(number)}: {line[:80]!r} holds {found}, but the file is in no known transcript "
            "format. Save it as SubRip, as JSON Lines with `text`, or as the spoken words alone."
        )


def _after_id(line: str, known: Container[str]) -> str:
    first, *rest = line.split(maxsplit=1)
    is_id = first in known or not _NO_ID.match(first)
    return text if is_id and "\t" not in (text := "".join(rest)) else line
