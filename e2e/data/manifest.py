"""Reading and writing manifests in NeMo's format: JSON Lines with one utterance a line."""

import gc
import json
import logging
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any

from e2e.audio.ids import UniqueIds, default_id
from e2e.formats.fields import CHANNEL_KEY, MAX_SECONDS, parse_channel, parse_row, parse_seconds, parse_string
from e2e.formats.markup import brackets_are_letters, dropped_notice, has_markup, strip_markup
from lm.support.atomic import write_lines
from lm.support.errors import InputError, abbreviated_list
from lm.support.textfile import numbered_lines

log = logging.getLogger(__name__)

OUTPUT_MARKER = ".e2e-prepared"
"""A file that marks a folder as the output of `prepare`, so that it is never read as a corpus.

It is empty if the markup in the folder's manifests is meant to stay, and in folders of earlier releases.
"""
_PREPARED_NAMES = ("train.jsonl", "dev.jsonl", "test.jsonl")
_SAMPLED_ROWS = 500
_MAX_PARENT_LEVELS = 3
"""An audio path is written as a relative one if it needs no more ``..`` components than this."""
_OPTIONAL_STRING = (str, type(None))
_SURROGATE = re.compile("[\ud800-\udfff]")


@dataclass(frozen=True, slots=True)
class Utterance:
    """One row of a manifest: a segment of an audio file, and its transcript.

    The segment starts `offset` seconds into the file `audio`, and lasts `duration` seconds, or to the end if
    that is None. `channel` counts from 0, and None means the mix of all channels.
    """

    id: str
    audio: str
    text: str
    duration: float | None = None
    offset: float = 0.0
    speaker: str | None = None
    channel: int | None = None


def is_absolute(path: str) -> bool:
    """Whether a path with forward slashes is absolute on any system: ``/a``, ``D:/a``, ``//server/a``."""
    return path[:1] == "/" or path[1:3] == ":/"


def iter_manifest(path: str | Path) -> Iterator[Utterance]:
    """Yield a manifest's utterances, with absolute audio paths and unique ids. No audio file is opened.

    Markup such as ``[NOISE]`` is dropped as `prepare` drops it, unless `prepare` was told to keep it.
    """
    marker = Path(path).parent / OUTPUT_MARKER
    keeps_markup = Path(path).name in _PREPARED_NAMES and marker.is_file() and not marker.stat().st_size
    return _utterances(path) if keeps_markup else _without_markup(_utterances(path), path)


def _without_markup(utterances: Iterator[Utterance], path: str | Path) -> Iterator[Utterance]:
    sample = list(islice(utterances, _SAMPLED_ROWS))
    is_transliterated = cache(lambda: brackets_are_letters(utterance.text for utterance in sample))
    dropped: Counter[str] = Counter()
    for utterance in chain(sample, utterances):
        if has_markup(utterance.text) and not is_transliterated():
            utterance = replace(utterance, text=strip_markup(utterance.text, dropped))
        yield utterance
    if dropped:
        _warn_once(f"{dropped_notice(path, dropped)} To keep them, use e2e prepare --keep-markup.")


@lru_cache(maxsize=64)
def _warn_once(message: str) -> None:
    log.warning(message)


def _utterances(path: str | Path) -> Iterator[Utterance]:
    folder = os.path.realpath(Path(path).parent) + os.sep
    ids = UniqueIds()
    warned = False
    for number, line in numbered_lines(path):
        if line and not line.isspace():
            try:
                yield _parse_utterance(row := parse_row(line), folder, ids)
            except InputError as error:
                raise InputError(f"{path}:{number}: {error}") from error
            if "channel" in row and not warned and CHANNEL_KEY not in row:
                warned = True
                log.warning(
                    f"{path}:{number}: `channel` is ignored, and all channels are mixed. To take one, "
                    f"write `{CHANNEL_KEY}`, from 0, or pass the file through e2e prepare."
                )


def _parse_utterance(row: dict[str, Any], folder: str, ids: UniqueIds) -> Utterance:
    audio = row.get("audio_filepath")
    text = row.get("text")
    name = row.get("id")
    speaker = row.get("speaker")
    # Most rows need no conversion, and a manifest may have millions of them.
    if not (
        type(audio) is type(text) is str
        and type(name) in _OPTIONAL_STRING
        and type(speaker) in _OPTIONAL_STRING
    ):
        audio = _required(row, "audio_filepath")
        text = _required(row, "text")
        name = _optional(row, "id")
        speaker = _optional(row, "speaker")
    duration = row.get("duration")
    offset = row.get("offset", 0.0)
    if not (
        type(duration) is type(offset) is float and 0 <= duration < MAX_SECONDS and 0 <= offset < MAX_SECONDS
    ):
        duration = parse_seconds(duration, "duration")
        offset = parse_seconds(offset, "offset") or 0.0
    if not audio or "\0" in audio:
        raise InputError("`audio_filepath` is not a file name.")
    if audio[0] != "/":
        audio = audio.replace("\\", "/")
        audio = audio if is_absolute(audio) else folder + audio
        if "./" in audio or "//" in audio or os.sep != "/":
            audio = os.path.normpath(audio)
    unique = ids.claim(name or default_id(audio, offset))
    if name and unique != name:
        raise InputError(f"duplicate id {name}. Give each row an id of its own, or none.")
    channel = parse_channel(row[CHANNEL_KEY]) if CHANNEL_KEY in row else None
    return Utterance(unique, audio, text, duration, offset, speaker or None, channel)


def _required(row: dict[str, Any], key: str) -> str:
    if key not in row:
        raise InputError(
            f"the row has no `{key}`, only {abbreviated_list(row)}. `e2e prepare` converts other layouts."
        )
    return parse_string(row[key], key)


def _optional(row: dict[str, Any], key: str) -> str | None:
    return None if row.get(key) is None else parse_string(row[key], key)


def read_manifest(path: str | Path) -> list[Utterance]:
    """Return all of a manifest's utterances. See `iter_manifest`."""
    # The garbage collector would walk the growing list again and again, and utterances hold no cycles.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return list(iter_manifest(path))
    finally:
        if collecting:
            gc.enable()


def write_manifest(
    path: str | Path, utterances: Iterable[Utterance], extras: Iterable[Mapping[str, Any]] | None = None
) -> None:
    """Write a manifest atomically. `extras` has a mapping of further fields for each utterance."""
    rows = zip(utterances, repeat({}) if extras is None else extras, strict=extras is not None)
    prefixes = _relative_prefixes(Path(path).parent)
    write_lines(path, (_format_line(utterance, extra, prefixes) for utterance, extra in rows))


def _relative_prefixes(folder: Path) -> list[tuple[str, str]]:
    """Return an absolute and a relative path prefix for `folder`, and for each of its nearest parents."""
    folder = folder.resolve()
    # Nobody moves / or /home as a whole, so a path is never made relative through those.
    folders = [folder, *(parent for parent in folder.parents[:_MAX_PARENT_LEVELS] if len(parent.parts) > 2)]
    return [(f"{parent}{os.sep}", "../" * levels) for levels, parent in enumerate(folders)]


def _format_line(utterance: Utterance, extra: Mapping[str, Any], prefixes: list[tuple[str, str]]) -> str:
    audio = os.path.abspath(utterance.audio)  # noqa: PTH100 (pathlib is slow, and keeps "..")
    for absolute, relative in prefixes:
        if audio.startswith(absolute) and "\\" not in audio.replace(os.sep, "/"):
            audio = relative + audio.removeprefix(absolute).replace(os.sep, "/")
            break
    row: dict[str, Any] = {
        "id": utterance.id,
        "audio_filepath": audio,
        "text": utterance.text,
        "duration": utterance.duration,
    }
    if utterance.offset:
        row["offset"] = utterance.offset
    if utterance.channel is not None:
        row[CHANNEL_KEY] = utterance.channel
    row["speaker"] = utterance.speaker
    row.update(extra)
    line = json.dumps(row, ensure_ascii=False)
    # A file name that is not valid Unicode can only be written with escapes.
    return json.dumps(row) if _SURROGATE.search(line) else line
