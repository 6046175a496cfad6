"""``GigaSpeech.json`` and ``WenetSpeech.json``: one document of gigabytes, read a recording at a time."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from e2e.data.importers.corpus import Corpus, Entry, span, split_named
from e2e.data.importers.tree import Tree
from e2e.formats import strip_markup
from e2e.formats.fields import parse_seconds, parse_string
from lm.support.errors import InputError, some
from lm.support.textfile import MAX_TEXT, numbered_lines

_LIST = re.compile(r'"audios"\s*:\s*\[')
_BETWEEN = re.compile(r"[\s,]*")


def read_gigaspeech(tree: Tree) -> Corpus | None:
    if not (paths := tree.ending("gigaspeech.json", "wenetspeech.json")):
        return None
    corpus = Corpus("WenetSpeech" if "wenet" in paths[0].name.lower() else "GigaSpeech")
    absent = []
    for path in paths:
        with corpus.noting():
            for number, recording in enumerate(_recordings(path), 1):
                with corpus.noting(where := f"{path}, recording {number}"):
                    name = parse_string(_field(recording, "path"), "path")
                    try:
                        audio = tree.find_audio(name, path.parent)
                    except InputError:  # the one document describes every subset, downloaded or not
                        absent.append(name)
                    else:
                        _add_segments(_field(recording, "segments"), audio, where, corpus)
    if absent:
        corpus.notes.append(f"Left out, as they are listed but were not downloaded: {some(absent)}.")
    return corpus


def _field(item: object, key: str) -> Any:
    if not isinstance(item, dict) or key not in item:
        raise InputError(f"has no `{key}`.")
    return item[key]


def _add_segments(segments: object, audio: str, where: str, corpus: Corpus) -> None:
    if not isinstance(segments, list):
        raise InputError("`segments` must be a list.")
    for segment in segments:
        with corpus.noting(where):
            name = parse_string(_field(segment, "sid"), "sid")
            text = parse_string(_field(segment, "text_tn" if "text_tn" in segment else "text"), "text")
            start, end = (
                parse_seconds(_field(segment, key), key) or 0.0 for key in ("begin_time", "end_time")
            )
            if not strip_markup(text).strip():
                corpus.unspoken.append(name)
                continue
            split, speaker = split_named(str(segment.get("subsets"))) or "train", segment.get("speaker")
            speaker = None if speaker in (None, "N/A") else parse_string(speaker, "speaker")
            corpus.entries.append(Entry(where, audio, text, name, speaker, split, start, span(start, end)))


def _recordings(path: Path) -> Iterator[object]:
    """The items of the list ``audios``."""
    pieces, text, decoder = _pieces(path), "", json.JSONDecoder()
    while not (start := _LIST.search(text)):
        if not (piece := next(pieces, "")):
            raise InputError(f"{path}: has no list `audios`.")
        text = text[-100:] + piece
    position = start.end()
    while True:
        position = gap.end() if (gap := _BETWEEN.match(text, position)) else position
        if text.startswith("]", position):
            return
        try:
            item, position = decoder.raw_decode(text, position)
        except (ValueError, RecursionError) as error:  # most often the item goes on in the next piece
            if len(text) - position > MAX_TEXT // 10 or not (piece := next(pieces, "")):
                raise InputError(f"{path}: is cut off, or not valid JSON. Fetch it again.") from error
            text, position = text[position:] + piece, 0
        else:
            yield item


def _pieces(path: Path, size: int = 1 << 22) -> Iterator[str]:
    lines, length = [], 0
    for _, line in numbered_lines(path):
        lines.append(line + "\n")
        if (length := length + len(line) + 1) >= size:
            yield "".join(lines)
            lines, length = [], 0
    yield "".join(lines)
