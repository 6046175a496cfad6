"""Importers for JSON manifests: e2e, NeMo, WeNet, SpeechBrain, Hugging Face, People's Speech, WebDataset."""

import json
import re
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

from e2e.audio.reading import audio_info
from e2e.data.importers.columns import column_roles, entry_from_row, refuse_rival_columns, roles_with_choice
from e2e.data.importers.corpus import CorpusEntry, ImportedCorpus, split_from_name
from e2e.data.importers.tree import FileTree, audio_stem
from e2e.formats import SUFFIXES
from e2e.formats.fields import parse_row, parse_seconds, parse_string
from lm.support.errors import InputError, abbreviated_list
from lm.support.textfile import numbered_lines, read_text

NEMO_TARRED_MANIFEST = "tarred_audio_manifest.json"
_JSON_LINES_ENDINGS = (
    ".jsonl",
    ".jsonl.gz",
    ".ndjson",
    ".manifest",
    "manifest.train",
    "manifest.dev",
    "manifest.test",
)
_JSON_ENDINGS = (*_JSON_LINES_ENDINGS, ".json", ".json.gz", ".list")
_PREVIEW_ROWS = 20

Row = dict[str, Any]


def json_rows(path: Path, corpus: ImportedCorpus) -> Generator[tuple[str, Row], None, None]:
    """Yield the location and the object of each utterance, from JSON Lines or from one JSON document.

    The content decides which of the two a file is, and not its name. A bad line becomes a problem of
    `corpus`.
    """
    with closing(numbered_lines(path)) as lines:
        first = next((line.strip() for _, line in lines if line.strip()), "")
    if first.startswith("[") or (first.startswith("{") and not _is_valid_json(first)):
        try:
            document = json.loads(read_text(path).rstrip())
        except (ValueError, RecursionError) as error:
            if first in ("{", "[") or (first[0] == "[" and not path.name.endswith(_JSON_LINES_ENDINGS)):
                raise InputError(
                    f"{path}:{getattr(error, 'lineno', 1)}: not valid JSON ({error})."
                ) from error
        else:
            rows = document if isinstance(document, list) else _utterance_rows(document)
            for number, row in enumerate(rows, 1):
                yield f"{path}, item {number}", row if isinstance(row, dict) else {}
            return
    for number, line in numbered_lines(path):
        if line.strip():
            rows = []
            with corpus.collect_problems(where := f"{path}:{number}"):
                rows = _utterance_rows(parse_row(line))
            yield from ((where, row) for row in rows)


def _is_valid_json(line: str) -> bool:
    try:
        json.loads(line)
    except (ValueError, RecursionError):
        return False
    return True


def _utterance_rows(row: Row) -> list[Row]:
    """Return the utterances that an object holds, or else the object itself as the only one."""
    if isinstance(columns := row.get("training_data"), dict):  # People's Speech
        names, labels = columns.get("name"), columns.get("label")
        if not (isinstance(names, list) and isinstance(labels, list) and len(names) == len(labels)):
            raise InputError("`training_data` must hold two lists of one length, `name` and `label`.")
        return [{"path": name, "text": label} for name, label in zip(names, labels, strict=True)]
    if row and all(map(_is_utterance, row.values())):  # SpeechBrain
        return [{"id": name, **fields} for name, fields in row.items()]
    if column_roles(row).keys().isdisjoint(("audio", "text")):
        for items in row.values():  # {"data": [...]}
            if isinstance(items, list) and items and _is_utterance(items[0]):
                return [item if isinstance(item, dict) else {} for item in items]
    return [row]


def _is_utterance(value: object) -> bool:
    return isinstance(value, dict) and "audio" in column_roles(value)


def _entry(row: Row, where: str, path: Path, tree: FileTree) -> CorpusEntry:
    roles = column_roles(row)
    key = roles.get("audio", "")
    audio = row.get(key)
    if isinstance(audio, dict):  # Hugging Face has {path}, and SpeechBrain {file, start, stop} in samples
        name = parse_string(audio.get("path", audio.get("file")), key)
        start, stop = (parse_seconds(audio.get(end), end) for end in ("start", "stop"))
        row = row | {key: name}
        if stop and stop != start:
            sample_rate = audio_info(tree.find_audio(name, path.parent)).sample_rate
            row |= {"offset": (start or 0) / sample_rate, "end": stop / sample_rate}
    elif "shard_id" in row and isinstance(audio, str):  # NeMo adds -subN to a tarred file's later segments
        row = row | {key: re.sub(r"-sub\d+(?=\.\w+$)", "", audio)}
    return entry_from_row(row, roles_with_choice(row, tree), where, path, tree)


def json_keys(tree: FileTree) -> dict[Path, set[str]]:
    """Return the keys in the first rows of each file that may be a manifest."""
    keys = {}
    for path in tree.files_ending_in(*_JSON_ENDINGS):
        if tree.file or path.suffix != ".json" or not tree.is_sidecar(path):
            with tree.probing(path), closing(json_rows(path, ImportedCorpus(""))) as rows:
                keys[path] = {key for _, row in islice(rows, _PREVIEW_ROWS) for key in row}
    return keys


def read_manifests(tree: FileTree) -> ImportedCorpus | None:
    """Import the JSON files whose rows have a key for the audio and a key for the text."""
    keys = json_keys(tree)
    # NeMo repeats the rows of a tarred set in a manifest for each shard.
    shard_folders = {
        path.parent / "sharded_manifests" for path in keys if path.name.startswith(NEMO_TARRED_MANIFEST)
    }
    candidates = [path for path in tree.files_ending_in(*_JSON_ENDINGS) if path.parent not in shard_folders]
    manifests = [
        path for path in candidates if {"audio", "text"} <= roles_with_choice(keys.get(path, ()), tree).keys()
    ]
    others = [
        path for path in candidates if path not in manifests and (path.suffix != ".list" or keys.get(path))
    ]
    # A file that the user named, or that is named like the other manifests, is read to report its faults.
    suffixes = {path.suffix for path in manifests}
    same_suffix = [path for path in others if path.suffix in suffixes]
    broken = [path for path in tree.files_ending_in(*_JSON_LINES_ENDINGS) if not keys.get(path)]
    damaged = (
        others
        if tree.file
        else [path for path in same_suffix if split_from_name(path.name) or path in broken]
    )
    if not manifests + damaged:
        for path in others:
            if path.name.endswith(_JSON_LINES_ENDINGS) or column_roles(keys.get(path, ())).keys() & {
                "audio",
                "text",
            }:
                other_keys = f", only {abbreviated_list(sorted(keys[path]), 10)}" if keys.get(path) else ""
                tree.unreadable.setdefault(
                    path, f"{path}: no line is JSON with `audio_filepath` and `text`{other_keys}."
                )
        return None
    corpus = ImportedCorpus("JSON Lines manifests")
    if manifests and all("file_name" in keys[path] for path in manifests):
        corpus.layout = "Hugging Face audio folder"
    for path in tree.select_index_files(manifests + damaged, corpus):
        split = tree.split_of(path)
        if text_key := roles_with_choice(keys.get(path, ()), tree).get("text"):
            corpus.columns.append(text_key)
        with corpus.collect_problems():
            rows = json_rows(path, corpus)
            preview = list(islice(rows, _PREVIEW_ROWS))
            refuse_rival_columns([row for _, row in preview], path, tree)
            for where, row in chain(preview, rows):
                with corpus.collect_problems(where):
                    entry = _entry(row, where, path, tree)
                    corpus.entries.append(replace(entry, split=split or entry.split))
    return corpus


def read_json_sidecars(tree: FileTree) -> ImportedCorpus | None:
    """Import WebDataset's layout, in which ``a.json`` beside ``a.flac`` holds the transcript.

    Times in the JSON are ignored, because they refer to the longer recording that the clip was cut from.
    """
    if any(map(tree.is_sidecar, tree.files_ending_in(*SUFFIXES))):
        return None
    corpus = ImportedCorpus("audio files with JSON beside them")
    for path in tree.files_ending_in(".json"):
        if audio := tree.audio_in(path.parent).get(audio_stem(path.stem)):
            with corpus.collect_problems(where := str(path)):
                row = parse_row(read_text(path))
                if any(isinstance(row.get(key), list) for key in ("segments", "chunks", "words")):
                    return None  # a transcript with timestamps, which `read_sidecars` handles
                roles = {
                    role: key
                    for role, key in roles_with_choice(row, tree).items()
                    if role in ("text", "speaker", "split")
                }
                entry = entry_from_row(row | {"": audio.name}, roles | {"audio": ""}, where, path, tree)
                corpus.columns.append(roles["text"])
                corpus.entries.append(replace(entry, split=entry.split or tree.split_of(path.parent)))
    return corpus if corpus.entries else None
