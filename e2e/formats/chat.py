"""CHAT, the format of TalkBank and CHILDES: ``*MOT:<tab>good morning .``, with times between two marks."""

import re
from collections.abc import Iterator

from e2e.formats.document import Document, parse_times
from e2e.formats.segment import Segment

# A bullet holds a start and an end in milliseconds.
_BULLET = re.compile("[\x15•](?:%[^\x15•]{0,200}?_)?(\\d{1,12})_(\\d{1,12})-?[\x15•]")
# Codes in brackets, events, unsaid words and sounds, pauses, a word's @ suffix, and signs of scope and pitch.
_ANNOTATION = re.compile(
    r"\[[^\[\]]*\]|&[=*{}]\S+|(?<!\S)(?:0\S*|\+\S+)|\([^()\s]*\)|@[\w:$]+|&[-+~]?|[<>:^ˈˌ↑↓⌈⌉⌊⌋‡„]"
)
_UNTRANSCRIBED = re.compile(r"\b(?:xxx|yyy|www)\b")


def is_chat(document: Document) -> bool:
    return document.first_line in ("@UTF8", "@Begin") or document.first_line.startswith(("@Font:", "@PID:"))


def read_chat(document: Document) -> Iterator[Segment]:
    """Read the main tiers, which begin with ``*``. A tier may continue over several lines."""
    tiers: list[tuple[int, list[str]]] = []
    for number, line in document.lines:
        if line.startswith(("*", "%", "@")):
            tiers.append((number, [line]))
        elif tiers:
            tiers[-1][1].append(line)
    for number, lines in tiers:
        speaker, _, text = " ".join(lines).partition(":")
        if speaker.startswith("*"):
            with document.errors_at(number):
                start = end = None
                if bullets := _BULLET.findall(text):
                    start, end = parse_times(int(bullets[0][0]) / 1000, int(bullets[-1][1]) / 1000)
                words = _UNTRANSCRIBED.sub(r"[\g<0>]", _ANNOTATION.sub("", _BULLET.sub(" ", text)))
                yield Segment(" ".join(words.split()), start, end, speaker[1:], line=number)
