"""Importer for GigaSpeech and WenetSpeech, whose metadata is one JSON file of several gigabytes."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from e2e.data.importers.corpus import CorpusEntry, ImportedCorpus, segment_duration, split_from_name
from e2e.data.importers.tree import FileTree
from e2e.formats import strip_markup
from e2e.formats.fields import parse_seconds, parse_string
from lm.support.errors import InputError, abbreviated_list
from lm.support.textfile import MAX_TEXT, numbered_lines

_LIST_START = re.compile(r'"audios"\s*:\s*\[')
_ITEM_SEPARATOR = re.compile(r"[\s,]*")
_CHUNK_CHARACTERS = 1 << 22
_MAX_ITEM_CHARACTERS = MAX_TEXT // 10


def read_gigaspeech(tree: FileTree) -> ImportedCorpus | None:
    """Import ``GigaSpeech.json`` or ``WenetSpeech.json``, for the recordings that were downloaded."""
    if not (paths := tree.files_ending_in("gigaspeech.json", "wenetspeech.json")):
        return None
    corpus = ImportedCorpus("WenetSpeech" if "wenet" in paths[0].name.lower() else "GigaSpeech")
    not_downloaded = []
    for path in paths:
        with corpus.collect_problems():
            for number, recording in enumerate(_recordings(path), 1):
                with corpus.collect_problems(where := f"{path}, recording {number}"):
                    name = parse_string(_field(recording, "path"), "path")
                    try:
                        audio = tree.find_audio(name, path.parent)
                    except InputError:  # the file lists every subset, downloaded or not
                        not_downloaded.append(name)
                    else:
                        _add_segments(_field(recording, "segments"), audio, where, corpus)
    if not_downloaded:
        corpus.notes.append(
            "Left out recordings that are listed but were not downloaded: "
            f"{abbreviated_list(not_downloaded)}."
        )
    return corpus


def _field(item: object, key: str) -> Any:
    if not isinstance(item, dict) or key not in item:
        raise InputError(f"has no `{key}`.")
    return item[key]


def _add_segments(segments: object, audio: str, where: str, corpus: ImportedCorpus) -> None:
    if not isinstance(segments, list):
        raise InputError("`segments` must be a list.")
    for segment in segments:
        with corpus.collect_problems(where):
            name = parse_string(_field(segment, "sid"), "sid")
            text = parse_string(_field(segment, "text_tn" if "text_tn" in segment else "text"), "text")
            start, end = (
                parse_seconds(_field(segment, key), key) or 0.0 for key in ("begin_time", "end_time")
            )
            if not strip_markup(text).strip():
                corpus.unspoken.append(name)
                continue
            split = split_from_name(str(segment.get("subsets"))) or "train"
            speaker = segment.get("speaker")
            speaker = None if speaker in (None, "N/A") else parse_string(speaker, "speaker")
            corpus.entries.append(
                CorpusEntry(where, audio, text, name, speaker, split, start, segment_duration(start, end))
            )


def _recordings(path: Path) -> Iterator[object]:
    """Yield the items of the list ``audios`` one at a time, without reading the whole file into memory."""
    chunks = _chunks(path)
    decoder = json.JSONDecoder()
    text = ""
    while not (start := _LIST_START.search(text)):
        if not (chunk := next(chunks, "")):
            raise InputError(f"{path}: has no list `audios`.")
        text = text[-100:] + chunk  # the key may straddle two chunks
    position = start.end()
    while True:
        if separator := _ITEM_SEPARATOR.match(text, position):
            position = separator.end()
        if text.startswith("]", position):
            return
        try:
            item, position = decoder.raw_decode(text, position)
        except (ValueError, RecursionError) as error:  # most often the item continues in the next chunk
            if len(text) - position > _MAX_ITEM_CHARACTERS or not (chunk := next(chunks, "")):
                raise InputError(f"{path}: is cut off, or not valid JSON. Download it again.") from error
            text = text[position:] + chunk
            position = 0
        else:
            yield item


def _chunks(path: Path) -> Iterator[str]:
    """Yield the file's text in chunks of whole lines."""
    lines = []
    length = 0
    for _, line in numbered_lines(path):
        lines.append(line + "\n")
        length += len(line) + 1
        if length >= _CHUNK_CHARACTERS:
            yield "".join(lines)
            lines = []
            length = 0
    yield "".join(lines)
