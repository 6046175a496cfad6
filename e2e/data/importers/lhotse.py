"""Importer for Lhotse manifests."""

from pathlib import Path
from typing import Any

from e2e.data.importers.corpus import CorpusEntry, ImportedCorpus
from e2e.data.importers.kaldi import piped_file
from e2e.data.importers.manifests import json_keys, json_rows
from e2e.data.importers.tree import FileTree
from e2e.formats.fields import parse_seconds, parse_string
from lm.support.errors import InputError

Row = dict[str, Any]


def read_lhotse(tree: FileTree) -> ImportedCorpus | None:
    """Import a CutSet, or else a SupervisionSet with its RecordingSet."""
    keys = json_keys(tree)
    cuts = [path for path in keys if "supervisions" in keys[path]]
    supervisions = [
        path
        for path in keys
        if {"recording_id", "start"} <= keys[path] and "audio_filepath" not in keys[path]
    ]
    recording_manifests = [path for path in keys if "sources" in keys[path]]
    if not cuts + supervisions:
        return None
    corpus = ImportedCorpus("Lhotse")
    for path in tree.select_index_files(cuts or supervisions, corpus):
        with corpus.collect_problems():
            recordings = {} if cuts else _recordings(path, recording_manifests, corpus)
            for where, row in json_rows(path, corpus):
                with corpus.collect_problems(where):
                    corpus.entries.extend(_entries(row, recordings, where, path, tree))
    return corpus


def _recordings(supervisions: Path, manifests: list[Path], corpus: ImportedCorpus) -> dict[str, Row]:
    """Return the recordings by id, from the manifest named like `supervisions` or else all `manifests`."""
    matching = supervisions.with_name(supervisions.name.replace("supervisions", "recordings"))
    files = [matching] if matching != supervisions and matching.is_file() else manifests
    if not files:
        raise InputError(
            f"{supervisions}: there is no manifest of recordings beside it. Name the folder that holds both."
        )
    return {str(row.get("id")): row for path in files for _, row in json_rows(path, corpus)}


def _entries(
    row: Row, recordings: dict[str, Row], where: str, path: Path, tree: FileTree
) -> list[CorpusEntry]:
    """Return an utterance for each supervision in a row, which is a cut or a single supervision."""
    try:
        if "tracks" in row:
            raise InputError("mixed and padded cuts have no audio file. Export the original cuts.")
        if "supervisions" in row:
            # A mono cut uses its own channel, whichever channels its supervisions cover.
            cut_channel = {"channel": row["channel"]} if isinstance(row.get("channel"), int) else {}
            return [
                _entry(supervision | cut_channel, row["recording"], row["start"], where, path, tree)
                for supervision in row["supervisions"]
            ]
        if row["recording_id"] not in recordings:
            raise InputError(f"the recording {row['recording_id']} is in no manifest of recordings.")
        return [_entry(row, recordings[row["recording_id"]], 0.0, where, path, tree)]
    except KeyError as error:
        raise InputError(f"the row has no `{error.args[0]}`.") from error
    except (TypeError, AttributeError, IndexError) as error:
        raise InputError(f"the row is not as Lhotse writes it ({error}).") from error


def _entry(
    supervision: Row, recording: Row, cut_start: float, where: str, path: Path, tree: FileTree
) -> CorpusEntry:
    """Return the utterance of a supervision, whose start is relative to `cut_start` in the recording."""
    if any(transform["name"] != "Resample" for transform in recording.get("transforms") or ()):
        raise InputError("the recording is augmented on the fly. Export the original recordings.")
    channel = supervision.get("channel", 0)
    channels = channel if isinstance(channel, list) else [channel]
    sources = [source for source in recording["sources"] if channels[0] in source["channels"]]
    if not sources or sources[0]["type"] not in ("file", "command"):
        raise InputError("the audio is not in a file. Save it as one, and name that as the source.")
    name = parse_string(sources[0]["source"], "source")
    file, channel_index = piped_file(name) if sources[0]["type"] == "command" else (name, None)
    if len(channels) < len(sources[0]["channels"]):
        if len(channels) > 1:
            raise InputError("the supervision covers some of a file's channels. Name one, or all.")
        channel_index = sources[0]["channels"].index(channels[0])
    speaker = supervision.get("speaker")
    if "text" not in supervision and (texts := supervision.get("custom", {}).get("texts")):
        supervision = supervision | {"text": texts[0]}  # Libriheavy has the book's text, then ASR output
    return CorpusEntry(
        where,
        tree.find_audio(file, path.parent),
        parse_string(supervision["text"], "text"),
        id=parse_string(supervision["id"], "id"),
        speaker=None if speaker is None else parse_string(speaker, "speaker"),
        split=tree.split_of(path),
        offset=parse_seconds(round(cut_start + supervision["start"], 6), "start") or 0.0,
        duration=parse_seconds(supervision["duration"], "duration"),
        channel=channel_index,
    )
