"""Importer for Label Studio's JSON and JSON-MIN exports, with whole clips or with regions."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from e2e.data.importers.columns import (
    column_roles,
    entry_from_row,
    is_annotation_name,
    is_metadata_column,
    refuse_rival_columns,
    rival_columns_message,
    roles_with_choice,
)
from e2e.data.importers.corpus import CorpusEntry, ImportedCorpus
from e2e.data.importers.manifests import Row, json_keys, json_rows
from e2e.data.importers.tree import FileTree, is_audio
from e2e.formats.document import AmbiguousTextError
from lm.support.errors import InputError, abbreviated_list

_FULL_KEYS = {"data", "annotations"}
_MINIMAL_KEYS = {"annotation_id", "annotator"}
_BOOKKEEPING_KEYS = {*_MINIMAL_KEYS, "id", "created_at", "updated_at", "lead_time"}
# What the server puts before a file's path: a host, its route for local files, or its data folder.
_SERVER_PREFIX = re.compile(r"^(?:\w+://[^/]*)?/*(?:data/local-files/?\?d=|data/(?=upload/))?")
_UPLOAD_PREFIX = re.compile(r"^[0-9a-f]{8}-")
_SOUND_CLASS = re.compile(r"(?i)speech|voice|noise|music|silence|segment|utterance|other")
_PREVIEW_ROWS = 20


def read_label_studio(tree: FileTree) -> ImportedCorpus | None:
    """Import the exports' annotations. Of a task's several annotations, the last is taken."""
    exports = [path for path, keys in json_keys(tree).items() if keys >= _FULL_KEYS or keys >= _MINIMAL_KEYS]
    if not exports:
        return None
    corpus = ImportedCorpus("Label Studio")
    for path in tree.select_index_files(exports, corpus):
        with corpus.collect_problems():
            _read_export(path, tree, corpus)
    return corpus


def _read_export(path: Path, tree: FileTree, corpus: ImportedCorpus) -> None:
    # JSON-MIN has a row for each annotation, so a task's id may recur.
    tasks = {str(task.get("id", where)): (where, task) for where, task in json_rows(path, corpus)}
    clips: list[tuple[str, Row, Row]] = []
    without_text = []
    for name, (where, task) in tasks.items():
        with corpus.collect_problems(where):
            try:
                data, found = _full_task(task) if "data" in task else _minimal_task(task)
            except (TypeError, AttributeError, KeyError) as error:
                raise InputError("the task is not as Label Studio writes it. Export it again.") from error
            clips += [(where, data | {"id": task.get("id")}, clip) for clip in found]
            if not found:
                without_text.append(name)
    field = _text_field([clip for _, _, clip in clips], path, tree)
    corpus.columns.append(field)
    for where, data, clip in clips:
        if clip.get(field):
            with corpus.collect_problems(where):
                corpus.entries.append(_entry(data, clip, field, where, path, tree))
        elif "start" not in clip:
            without_text.append(str(data["id"]))
    if without_text:
        corpus.notes.append(f"{path}: left out tasks without a transcript: {abbreviated_list(without_text)}.")


def _full_task(task: Row) -> tuple[Row, list[Row]]:
    """Return a task's data, and a row for each region and for the whole clip.

    A row has a key for each text area. That of a region also has ``start``, ``end`` and perhaps ``labels``.
    """
    annotations = [each for each in task.get("annotations") or [] if not each.get("was_cancelled")]
    if not annotations:
        return task["data"], []
    last = max(reversed(annotations), key=lambda each: (bool(each.get("ground_truth")), each.get("id") or 0))
    clips: dict[object, Row] = defaultdict(dict)
    for result in last["result"]:
        value = result.get("value", {})
        clip = clips[(result.get("id"), value["start"]) if "start" in value else None]
        clip |= {key: value[key] for key in ("start", "end", "labels") if key in value}
        if result.get("type") == "textarea":
            clip[result["from_name"]] = _joined(value["text"])
    return task["data"], list(clips.values())


def _minimal_task(task: Row) -> tuple[Row, list[Row]]:
    """Return what `_full_task` does. JSON-MIN lists the regions and their texts apart, in the same order."""
    fields = {key: value for key, value in task.items() if key not in _BOOKKEEPING_KEYS}
    regions: list[Row] = next((value for value in fields.values() if _lists_regions(value)), [])
    kept = ("start", "end", "labels")
    clips: list[Row] = [{key: each[key] for key in kept if key in each} for each in regions] or [{}]
    for key, value in fields.items():
        items = value if isinstance(value, list) else [value]
        texts: list[Any] = [item.get("text") if isinstance(item, dict) else item for item in items]
        if not all(isinstance(text, str | list) for text in texts) or any(map(_audio_path, texts)):
            continue
        if not regions:
            clips[0][key] = " ".join(map(_joined, texts))
        elif len(texts) == len(regions):
            for clip, text in zip(clips, texts, strict=True):
                clip[key] = _joined(text)
        elif isinstance(value, list) or "text" in column_roles([key]):
            raise InputError(
                f"the task has {len(regions)} regions but {len(texts)} of `{key}`, and JSON-MIN does not say "
                "which belong together. Export the project as JSON."
            )
    return task, clips


def _lists_regions(value: Any) -> bool:
    return (
        bool(value)
        and isinstance(value, list)
        and all(isinstance(each, dict) and "end" in each for each in value)
    )


def _joined(lines: str | list[str]) -> str:
    return " ".join((lines if isinstance(lines, str) else " ".join(lines)).split())


def _text_field(clips: list[Row], path: Path, tree: FileTree) -> str:
    """Return the name of the text area that holds the transcripts."""
    names = list(
        dict.fromkeys(name for clip in clips for name in clip if name not in ("start", "end", "labels"))
    )
    refuse_rival_columns(clips[:_PREVIEW_ROWS], path, tree)
    if field := roles_with_choice(names, tree).get("text"):
        return field
    candidates = [name for name in names if not is_annotation_name(name) and not is_metadata_column(name)]
    if not candidates:
        raise InputError(f"{path}: no task has a transcript. Add a TextArea to the project, and fill it in.")
    if len(candidates) > 1:
        raise AmbiguousTextError(rival_columns_message(path, candidates))
    return candidates[0]


def _entry(data: Row, clip: Row, field: str, where: str, path: Path, tree: FileTree) -> CorpusEntry:
    if not (written := next(filter(None, map(_audio_path, data.values())), None)):
        raise InputError("the task names no audio file.")
    row = {role: data[key] for role, key in column_roles(data).items() if role in ("id", "speaker", "split")}
    row |= {"audio": _find_upload(written, path, tree), "text": clip[field]}
    if "start" in clip:
        row |= {"id": None, "start": clip["start"], "end": clip.get("end")}
        if (labels := clip.get("labels")) and not _SOUND_CLASS.fullmatch(str(labels[0])):
            row["speaker"] = labels[0]
    entry = entry_from_row(row, {role: role for role in row}, where, path, tree)
    return replace(entry, split=tree.split_of(path) or entry.split)


def _audio_path(value: object) -> str | None:
    """Return the path of the audio file that a value names, without the server's part, or None."""
    path = unquote(_SERVER_PREFIX.sub("", value).partition("?")[0]) if isinstance(value, str) else ""
    return path if is_audio(path) else None


def _find_upload(written: str, export: Path, tree: FileTree) -> str:
    """Find a recording in the upload folder, or else by its name, or by its name before the upload."""
    name = written.rpartition("/")[2]
    for candidate in (written, f"/{written}", name, _UPLOAD_PREFIX.sub("", name)):
        with suppress(InputError):
            return tree.find_audio(candidate, export.parent)
    raise InputError(f"{written}: no such file. Copy Label Studio's folder media/upload beside the export.")
