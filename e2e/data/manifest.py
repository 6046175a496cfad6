"""Manifests: JSON Lines as NeMo writes them, one utterance a line."""

import gc
import json
import logging
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path
from typing import Any

from e2e.audio.ids import UniqueIds, default_id
from e2e.formats.fields import CHANNEL_KEY, MAX_SECONDS, parse_channel, parse_row, parse_seconds, parse_string
from lm.support.atomic import write_lines
from lm.support.errors import InputError, some
from lm.support.textfile import numbered_lines

log = logging.getLogger(__name__)

_NEARBY = 3
"""Audio is named by a relative path when that climbs no more folders than this."""
_TEXT = (str, type(None))
_SURROGATE = re.compile("[\ud800-\udfff]")


@dataclass(frozen=True, slots=True)
class Utterance:
    """`duration` seconds of the file `audio` from `offset` on (None: to its end), and what was said.

    `channel` counts from 0; None is the mix of all.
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
    """The rows in order, with absolute audio paths and unique ids. No audio file is touched."""
    folder = os.path.realpath(Path(path).parent) + os.sep
    ids, warned = UniqueIds(), False
    for number, line in numbered_lines(path):
        if line and not line.isspace():
            try:
                yield _utterance(row := parse_row(line), folder, ids)
            except InputError as error:
                raise InputError(f"{path}:{number}: {error}") from error
            if "channel" in row and not warned and CHANNEL_KEY not in row:
                warned = True
                log.warning(
                    f"{path}:{number}: `channel` is ignored, and all channels are mixed. To take one, "
                    f"write `{CHANNEL_KEY}`, from 0, or pass the file through e2e prepare."
                )


def _utterance(row: dict[str, Any], folder: str, ids: UniqueIds) -> Utterance:
    audio, text, name, speaker = row.get("audio_filepath"), row.get("text"), row.get("id"), row.get("speaker")
    # Most rows need no conversion, and a manifest may have millions of them.
    if not (type(audio) is type(text) is str and type(name) in _TEXT and type(speaker) in _TEXT):
        audio, text = _required(row, "audio_filepath"), _required(row, "text")
        name, speaker = _optional(row, "id"), _optional(row, "speaker")
    duration, offset = row.get("duration"), row.get("offset", 0.0)
    if not (
        type(duration) is type(offset) is float and 0 <= duration < MAX_SECONDS and 0 <= offset < MAX_SECONDS
    ):
        duration, offset = parse_seconds(duration, "duration"), parse_seconds(offset, "offset") or 0.0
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
        raise InputError(f"the row has no `{key}`, only {some(row)}. `e2e prepare` converts other layouts.")
    return parse_string(row[key], key)


def _optional(row: dict[str, Any], key: str) -> str | None:
    return None if row.get(key) is None else parse_string(row[key], key)


def read_manifest(path: str | Path) -> list[Utterance]:
    # Rows hold no cycles, and the collector would walk the growing list again and again.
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
    """Write a row an utterance, each with the further fields in its item of `extras`."""
    rows = zip(utterances, repeat({}) if extras is None else extras, strict=extras is not None)
    nearby = _nearby_folders(Path(path).parent)
    write_lines(path, (_line(utterance, extra, nearby) for utterance, extra in rows))


def _nearby_folders(folder: Path) -> list[tuple[str, str]]:
    """`folder` and its nearest parents, each as an absolute and as a relative prefix."""
    folder = folder.resolve()
    # All that / or /home holds is never moved as one.
    folders = [folder, *(parent for parent in folder.parents[:_NEARBY] if len(parent.parts) > 2)]
    return [(f"{parent}{os.sep}", "../" * climbs) for climbs, parent in enumerate(folders)]


def _line(utterance: Utterance, extra: Mapping[str, Any], nearby: list[tuple[str, str]]) -> str:
    audio = os.path.abspath(utterance.audio)  # noqa: PTH100 (pathlib is slow, and keeps "..")
    for absolute, relative in nearby:
        if audio.startswith(absolute) and "\\" not in audio.replace(os.sep, "/"):
            audio = relative + audio.removeprefix(absolute).replace(os.sep, "/")
            break
    row = {
        "id": utterance.id,
        "audio_filepath": audio,
        "text": utterance.text,
        "duration": utterance.duration,
        **({"offset": utterance.offset} if utterance.offset else {}),
        **({} if utterance.channel is None else {CHANNEL_KEY: utterance.channel}),
        "speaker": utterance.speaker,
        **extra,
    }
    line = json.dumps(row, ensure_ascii=False)
    # A file name that is not Unicode can only be written in escapes.
    return json.dumps(row) if _SURROGATE.search(line) else line
