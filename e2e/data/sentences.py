"""Reading training text for language models: one sentence a line, or a transcript in any format."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from e2e.formats.data_detection import data_in
from e2e.formats.document import Document
from e2e.formats.json_formats import json_texts
from e2e.formats.markup import dropped_notice, strip_markup
from e2e.formats.phrases import as_utterances
from e2e.formats.plain_text import plain_lines
from e2e.formats.reading import detect_format, read_segments
from lm.support.errors import InputError

log = logging.getLogger(__name__)

# Other toolkits' special tokens are common in LM text, and are removed without a warning.
_SPECIAL_TOKEN = re.compile(r"</?s>|<unk>", re.IGNORECASE)
# Formats with a whole utterance on each line. In the others, timed words may have to be joined into phrases.
_UTTERANCE_FORMATS = ("kaldi", "trn", "stm")


def read_sentences(
    path: str | Path, normalizer: Callable[[str], str], keep_markup: bool = False
) -> Iterator[str]:
    """Yield a file's normalised sentences, without empty ones. The format is detected from the content."""
    is_empty = True
    dropped: Counter[str] = Counter()
    for text in _texts(Document(path, detailed=False)):
        text = _SPECIAL_TOKEN.sub(" ", text) if "<" in text else text
        if sentence := normalizer(text if keep_markup else strip_markup(text, dropped)).strip():
            is_empty = False
            yield sentence
    if is_empty:
        raise InputError(f"{path}: holds no words. Give a text with a sentence a line, or a manifest.")
    if dropped:
        log.warning(dropped_notice(path, dropped))


def _texts(document: Document) -> Iterable[str]:
    if (format_name := detect_format(document)) == "plain":
        return _plain_text_lines(document)
    if format_name == "jsonl":
        return json_texts(document)
    if format_name in ("kaldi", "trn"):
        log.info(f"{document.path}: read as {format_name}, so one word of each line is taken for its id.")
    segments = read_segments(document, format_name)
    return (
        segment.text
        for segment in (segments if format_name in _UTTERANCE_FORMATS else as_utterances(list(segments)))
    )


def _plain_text_lines(document: Document) -> Iterator[str]:
    """Yield the lines of a plain text, without those that are data, such as time stamps.

    The format was detected from the first lines only, and LM text is often concatenated from many files.
    """
    first_skipped = 0
    skipped = 0
    for number, _, text in plain_lines(document):
        if not text[:1].isalpha() and data_in(strip_markup(text)):
            first_skipped = first_skipped or number
            skipped += 1
        else:
            yield text
    if skipped:
        log.warning(
            f"{document.location(first_skipped)}: left out this line as data, not speech ({skipped:,} in "
            "all)."
        )
