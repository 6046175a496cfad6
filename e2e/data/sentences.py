"""Text for language models: a sentence a line, or the transcripts in a file of any format."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from e2e.formats.document import Document
from e2e.formats.formats import detect, read_segments
from e2e.formats.lines import plain_lines
from e2e.formats.markup import dropped_notice, strip_markup
from e2e.formats.phrases import phrases
from e2e.formats.records import json_texts
from e2e.formats.structure import data_in
from lm.support.errors import InputError

log = logging.getLogger(__name__)

# Other toolkits' markers are expected here, and not worth a notice.
_MARKER = re.compile(r"</?s>|<unk>", re.IGNORECASE)
_STREAMED = ("kaldi", "trn", "stm")


def read_sentences(
    path: str | Path, normalizer: Callable[[str], str], keep_markup: bool = False
) -> Iterator[str]:
    """The file's normalised sentences, without empty ones. Its format is known by its content."""
    is_empty, dropped = True, Counter[str]()
    for text in _texts(Document(path, detailed=False)):
        text = _MARKER.sub(" ", text) if "<" in text else text
        if sentence := normalizer(text if keep_markup else strip_markup(text, dropped)).strip():
            is_empty = False
            yield sentence
    if is_empty:
        raise InputError(f"{path}: holds no words. Give a text with a sentence a line, or a manifest.")
    if dropped:
        log.warning(dropped_notice(path, dropped))


def _texts(document: Document) -> Iterable[str]:
    if (name := detect(document)) == "plain":
        return _prose(document)
    if name == "jsonl":
        return json_texts(document)
    if name in ("kaldi", "trn"):
        log.info(f"{document.path}: read as {name}, so one word of each line is taken for its id.")
    segments = read_segments(document, name)
    return (segment.text for segment in (segments if name in _STREAMED else phrases(list(segments))))


def _prose(document: Document) -> Iterator[str]:
    """The format was told from the first lines, but such files are often joined from many."""
    first, count = 0, 0
    for number, _, text in plain_lines(document):
        if not text[:1].isalpha() and data_in(strip_markup(text)):
            first, count = first or number, count + 1
        else:
            yield text
    if count:
        log.warning(f"{document.place(first)}: left out this line as data, not speech ({count:,} in all).")
