"""JSON manifests: ours, NeMo's, WeNet's, SpeechBrain's, Hugging Face's, People's Speech."""

import json
import re
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from e2e.audio.reading import audio_info
from e2e.data.importers.columns import entry_of, roles_of
from e2e.data.importers.corpus import Corpus, Entry, split_named
from e2e.data.importers.tree import Tree, audio_stem
from e2e.formats import SUFFIXES
from e2e.formats.fields import parse_row, parse_seconds, parse_string
from lm.support.errors import InputError, some
from lm.support.textfile import numbered_lines, read_text

TARRED = "tarred_audio_manifest.json"
_LINES = (".jsonl", ".jsonl.gz", ".ndjson", ".manifest", "manifest.train", "manifest.dev", "manifest.test")
_JSON = (*_LINES, ".json", ".json.gz", ".list")
_PREVIEW = 20

Row = dict[str, Any]


def json_rows(path: Path, corpus: Corpus) -> Generator[tuple[str, Row], None, None]:
    """Each utterance's object with its place, from JSON Lines or from one document, whatever its name."""
    with closing(numbered_lines(path)) as lines:
        first = next((line.strip() for _, line in lines if line.strip()), "")
    if first.startswith("[") or (first.startswith("{") and not _is_whole(first)):
        try:
            document = json.loads(read_text(path).rstrip())
        except (ValueError, RecursionError) as error:
            if first in ("{", "[") or (first[0] == "[" and not path.name.endswith(_LINES)):
                raise InputError(
                    f"{path}:{getattr(error, 'lineno', 1)}: not valid JSON ({error})."
                ) from error
        else:
            rows = document if isinstance(document, list) else _unnested(document)
            for number, row in enumerate(rows, 1):
                yield f"{path}, item {number}", row if isinstance(row, dict) else {}
            return
    for number, line in numbered_lines(path):
        if line.strip():
            rows = []
            with corpus.noting(where := f"{path}:{number}"):
                rows = _unnested(parse_row(line))
            yield from ((where, row) for row in rows)


def _is_whole(line: str) -> bool:
    try:
        json.loads(line)
    except (ValueError, RecursionError):
        return False
    return True


def _unnested(row: Row) -> list[Row]:
    """The utterances in an object that holds several; or else the object itself."""
    if isinstance(columns := row.get("training_data"), dict):  # People's Speech
        names, labels = columns.get("name"), columns.get("label")
        if not (isinstance(names, list) and isinstance(labels, list) and len(names) == len(labels)):
            raise InputError("`training_data` must hold two lists of one length, `name` and `label`.")
        return [{"path": name, "text": label} for name, label in zip(names, labels, strict=True)]
    if row and all(map(_is_utterance, row.values())):  # SpeechBrain
        return [{"id": name, **fields} for name, fields in row.items()]
    if roles_of(row).keys().isdisjoint(("audio", "text")):
        for items in row.values():  # {"data": [...]}
            if isinstance(items, list) and items and _is_utterance(items[0]):
                return [item if isinstance(item, dict) else {} for item in items]
    return [row]


def _is_utterance(value: object) -> bool:
    return isinstance(value, dict) and "audio" in roles_of(value)


def _entry(row: Row, where: str, path: Path, tree: Tree) -> Entry:
    roles = roles_of(row)
    key = roles.get("audio", "")
    audio = row.get(key)
    if isinstance(audio, dict):  # Hugging Face has {path}, and SpeechBrain {file, start, stop} in samples
        name = parse_string(audio.get("path", audio.get("file")), key)
        start, stop = (parse_seconds(audio.get(end), end) for end in ("start", "stop"))
        row = row | {key: name}
        if stop and stop != start:
            rate = audio_info(tree.find_audio(name, path.parent)).sample_rate
            row |= {"offset": (start or 0) / rate, "end": stop / rate}
    elif "shard_id" in row and isinstance(audio, str):  # NeMo numbers the further segments of a tarred file
        row = row | {key: re.sub(r"-sub\d+(?=\.\w+$)", "", audio)}
    return entry_of(row, roles_of(row), where, path, tree)


def json_keys(tree: Tree) -> dict[Path, set[str]]:
    """The keys in the first rows of each file that may be a manifest."""
    keys = {}
    for path in tree.ending(*_JSON):
        if tree.file or path.suffix != ".json" or not tree.is_sidecar(path):
            with tree.probing(path), closing(json_rows(path, Corpus(""))) as rows:
                keys[path] = {key for _, row in islice(rows, _PREVIEW) for key in row}
    return keys


def read_manifests(tree: Tree) -> Corpus | None:
    keys = json_keys(tree)
    # NeMo repeats the rows of a tarred set in a manifest for each shard.
    tarred = {path.parent / "sharded_manifests" for path in keys if path.name.startswith(TARRED)}
    candidates = [path for path in tree.ending(*_JSON) if path.parent not in tarred]
    found = [path for path in candidates if {"audio", "text"} <= roles_of(keys.get(path, ())).keys()]
    others = [path for path in candidates if path not in found and (path.suffix != ".list" or keys.get(path))]
    # A file that was named, or is named like the other manifests, is read to tell what is wrong with it.
    suffixes = {path.suffix for path in found}
    alike = [path for path in others if path.suffix in suffixes]
    broken = [path for path in tree.ending(*_LINES) if not keys.get(path)]
    damaged = others if tree.file else [path for path in alike if split_named(path.name) or path in broken]
    if not found + damaged:
        for path in others:
            if path.name.endswith(_LINES) or roles_of(keys.get(path, ())).keys() & {"audio", "text"}:
                has = f", only {some(sorted(keys[path]), 10)}" if keys.get(path) else ""
                tree.unreadable.setdefault(
                    path, f"{path}: no line is JSON with `audio_filepath` and `text`{has}."
                )
        return None
    corpus = Corpus("JSON Lines manifests")
    if found and all("file_name" in keys[path] for path in found):
        corpus.layout = "Hugging Face audio folder"
    for path in tree.choose(found + damaged, corpus):
        split = tree.split_of(path)
        with corpus.noting():
            for where, row in json_rows(path, corpus):
                with corpus.noting(where):
                    entry = _entry(row, where, path, tree)
                    corpus.entries.append(replace(entry, split=split or entry.split))
    return corpus


def read_json_sidecars(tree: Tree) -> Corpus | None:
    """WebDataset: ``a.json`` beside ``a.flac`` holds its text. Any times in it are the longer original's."""
    if any(map(tree.is_sidecar, tree.ending(*SUFFIXES))):
        return None
    corpus = Corpus("audio files with JSON beside them")
    for path in tree.ending(".json"):
        if audio := tree.audio_in(path.parent).get(audio_stem(path.stem)):
            with corpus.noting(where := str(path)):
                row = parse_row(read_text(path))
                if any(isinstance(row.get(key), list) for key in ("segments", "chunks", "words")):
                    return None  # a timed transcript
                roles = {
                    role: key for role, key in roles_of(row).items() if role in ("text", "speaker", "split")
                }
                entry = entry_of(row | {"": audio.name}, roles | {"audio": ""}, where, path, tree)
                corpus.entries.append(replace(entry, split=entry.split or tree.split_of(path.parent)))
    return corpus if corpus.entries else None
