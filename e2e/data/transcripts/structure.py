"""Telling text that is data from text that somebody said."""

import re

from e2e.data.transcripts.document import CLOCK, Document
from lm.errors import InputError

_GAP = r"[\s,;|]"
_FILE = r"\w\.(?i:wav|flac|mp[34]|ogg|opus|m4a|webm|sph|txt|lab|json|npy|ark)\b"
# Nobody says these.
_LAYOUTS = {
    "a time stamp": rf"^\W?\d{{1,3}}:\d\d[:.,]\d\d|[\[(]\d+:\d\d[:.]\d[\d:.,;]*[\])]|\ds? ?--?> ?\d"
    rf"|^\W?{CLOCK}\W{{1,3}}{CLOCK}|^\{{\d+\}}\{{\d*\}}",
    "numbers in columns": rf"(?:^|{_GAP})-?\d+\.\d+(?:\s+|[,;|])-?\d+\.\d+(?:$|{_GAP})"
    r"|^-?\d+\.\d+\s+\d+\s+\S+$|^-?\d+\.\d+\t|[,;|\t]\d+[;|\t]\d+(?:$|[,;|\t])|^\d+,\d+,[^\d\s]",
    "columns": r"\S\t+[^\t]+\t+\S|^[^\s|]+\|\S|^\"?[A-Za-z][\w-]{0,80}\d\"?[,;][^\s\d]",
    "tags": r"^<[?!]\w|^<(?!font|span|v\b|a\b)[\w:]+\s+[\w:-]+=|^<(?![sbiu]>)([\w:]+)>.*</\1>$",
    "fields": r"^[\[{\s]*[\"'][\w -]+[\"']\s*:\s*[\"'\[{\d]|^\w+ ?= ?[\"\d]|^(?:- )?[a-z]+(?:_[a-z]+)+: ",
}
# These may be read out, or stand in a sentence.
_NAMES = {
    "a URL": r"\b(?:https?|ftp|s3|gs|file)://\S",
    "a file's name": rf"{_FILE}|(?<!\S)(?:[A-Za-z]:\\|\.{{0,2}}/[\w.-]+/)\w",
}
_SIGNS = {name: re.compile(sign) for name, sign in (_LAYOUTS | _NAMES).items()}
_LEADING_FILE = re.compile(rf"\S*{_FILE}")
_WORDS_OF_A_SENTENCE = 2


def structure_in(text: str) -> str | None:
    """What makes `text` look like data, in words for a message: ``a URL``. None if it looks like speech."""
    return next((name for name, sign in _SIGNS.items() if sign.search(text[:2000])), None)


def _data_in(line: str) -> str | None:
    found = structure_in(line)
    if found in _NAMES and not _LEADING_FILE.match(line):
        words = [word for word in line.split() if word.strip(".,:;!?").isalpha()]
        return found if len(words) < _WORDS_OF_A_SENTENCE else None
    return found


def refuse_data(document: Document, after_id: bool = False) -> None:
    """Raise if many lines look like data. Prose may hold such a line now and then."""
    lines = [
        (n, "".join(line.split(maxsplit=1)[after_id:]) if after_id else line)
        for n, line in document.numbered_sample
    ]
    data = [(number, line, found) for number, line in lines if (found := _data_in(line))]
    if len(data) * 2 >= len(lines) > 0 or (len(data) > 1 and len(data) * 5 > len(lines)):
        number, line, found = data[0]
        raise InputError(
            f"{document.place(number)}: {line[:80]!r} holds {found}, but the file is in no known transcript "
            "format. Save it as SubRip, as JSON Lines with `text`, or as the spoken words alone."
        )
