"""Lhotse manifests: cuts, or supervisions with their recordings."""

from pathlib import Path
from typing import Any

from e2e.data.importers.corpus import Corpus, Entry
from e2e.data.importers.kaldi import piped_file
from e2e.data.importers.manifests import json_keys, json_rows
from e2e.data.importers.tree import Tree
from e2e.formats.fields import parse_seconds, parse_string
from lm.support.errors import InputError

Row = dict[str, Any]


def read_lhotse(tree: Tree) -> Corpus | None:
    keys = json_keys(tree)
    cuts = [path for path in keys if "supervisions" in keys[path]]
    supervisions = [
        path
        for path in keys
        if {"recording_id", "start"} <= keys[path] and "audio_filepath" not in keys[path]
    ]
    if not cuts + supervisions:
        return None
    corpus = Corpus("Lhotse")
    for path in tree.choose(cuts or supervisions, corpus):
        with corpus.noting():
            recordings = {} if cuts else _recordings(path, [p for p in keys if "sources" in keys[p]], corpus)
            for where, row in json_rows(path, corpus):
                with corpus.noting(where):
                    corpus.entries.extend(_entries(row, recordings, where, path, tree))
    return corpus


def _recordings(supervisions: Path, found: list[Path], corpus: Corpus) -> dict[str, Row]:
    twin = supervisions.with_name(supervisions.name.replace("supervisions", "recordings"))
    files = [twin] if twin != supervisions and twin.is_file() else found
    if not files:
        raise InputError(
            f"{supervisions}: no manifest of recordings lies beside it. Name the folder of both."
        )
    return {str(row.get("id")): row for path in files for _, row in json_rows(path, corpus)}


def _entries(row: Row, recordings: dict[str, Row], where: str, path: Path, tree: Tree) -> list[Entry]:
    """An utterance for each supervision. Those in a cut count their time from the cut's start."""
    try:
        if "tracks" in row:
            raise InputError("mixed and padded cuts exist in no audio file. Export the original cuts.")
        if "supervisions" in row:
            # A cut of one channel is heard on that channel, whichever its supervisions cover.
            heard = {"channel": row["channel"]} if isinstance(row.get("channel"), int) else {}
            return [
                _entry(s | heard, row["recording"], row["start"], where, path, tree)
                for s in row["supervisions"]
            ]
        if row["recording_id"] not in recordings:
            raise InputError(f"the recording {row['recording_id']} is in no manifest of recordings.")
        return [_entry(row, recordings[row["recording_id"]], 0.0, where, path, tree)]
    except KeyError as error:
        raise InputError(f"the row has no `{error.args[0]}`.") from error
    except (TypeError, AttributeError, IndexError) as error:
        raise InputError(f"the row is not as Lhotse writes it ({error}).") from error


def _entry(supervision: Row, recording: Row, shift: float, where: str, path: Path, tree: Tree) -> Entry:
    if any(transform["name"] != "Resample" for transform in recording.get("transforms") or ()):
        raise InputError("the recording is perturbed as it is read. Export the original recordings.")
    channel = supervision.get("channel", 0)
    channels = channel if isinstance(channel, list) else [channel]
    sources = [source for source in recording["sources"] if channels[0] in source["channels"]]
    if not sources or sources[0]["type"] not in ("file", "command"):
        raise InputError("the audio is not in a file. Save it as one, and name that as the source.")
    name = parse_string(sources[0]["source"], "source")
    file, index = piped_file(name) if sources[0]["type"] == "command" else (name, None)
    if len(channels) < len(sources[0]["channels"]):
        if len(channels) > 1:
            raise InputError("the supervision covers some of a file's channels. Name one, or all.")
        index = sources[0]["channels"].index(channels[0])
    speaker = supervision.get("speaker")
    if "text" not in supervision and (texts := supervision.get("custom", {}).get("texts")):
        supervision = supervision | {"text": texts[0]}  # Libriheavy: the book's text, then a recogniser's
    return Entry(
        where,
        tree.find_audio(file, path.parent),
        parse_string(supervision["text"], "text"),
        parse_string(supervision["id"], "id"),
        None if speaker is None else parse_string(speaker, "speaker"),
        tree.split_of(path),
        parse_seconds(round(shift + supervision["start"], 6), "start") or 0.0,
        parse_seconds(supervision["duration"], "duration"),
        index,
    )
