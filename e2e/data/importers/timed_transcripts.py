"""Conversion of a transcript's segments to utterances, and the importer for multi-recording transcripts."""

from collections.abc import Sequence
from pathlib import Path

from e2e.data.importers.corpus import CorpusEntry, ImportedCorpus, segment_duration
from e2e.data.importers.tree import FileTree, audio_stem
from e2e.formats import Segment, read_transcript, strip_markup
from e2e.formats.phrases import as_utterances
from lm.support.errors import InputError

_NON_SPEECH_WARNING = "Segments that hold no words, or only non-speech tags such as [music], are left out."
_MULTI_RECORDING_SUFFIXES = (".stm", ".ctm", ".mlf", ".json", ".jsonl")


def add_segments(
    corpus: ImportedCorpus, segments: Sequence[Segment], path: Path, audio: str, split: str | None
) -> None:
    """Add an utterance for each of the `segments` that the file `path` gives for the recording `audio`.

    If no segment has times, the whole recording is one utterance.
    """
    if all(segment.start is None for segment in segments):
        speakers = {segment.speaker for segment in segments}
        text = " ".join(segment.text for segment in segments)
        speaker = speakers.pop() if len(speakers) == 1 else None
        corpus.entries.append(CorpusEntry(str(path), audio, text, speaker=speaker, split=split))
        return
    # NIST's formats always have a channel, which is 1 for mono audio. So a 1 by itself selects no channel.
    has_sides = any(segment.channel in ("A", "B", "a", "b", "2") for segment in segments)
    for segment in segments:
        with corpus.collect_problems(where := f"{path}:{segment.line}" if segment.line else str(path)):
            if segment.start is None:
                raise InputError(f"{segment.text[:40]!r} has no times, though other lines have.")
            if strip_markup(segment.text):
                duration = None if segment.end is None else segment_duration(segment.start, segment.end)
                entry = CorpusEntry(
                    where,
                    audio,
                    segment.text,
                    speaker=segment.speaker,
                    split=split,
                    offset=segment.start,
                    duration=duration,
                    channel=segment.side if has_sides else None,
                )
                corpus.entries.append(entry)
            elif _NON_SPEECH_WARNING not in corpus.notes:
                corpus.notes.append(_NON_SPEECH_WARNING)


def read_multi_recording_transcripts(tree: FileTree) -> ImportedCorpus | None:
    """Import files such as ``all.stm``, in which each segment names its recording."""
    found: dict[Path, tuple[dict[str, list[Segment]], list[str]]] = {}
    for path in tree.files_ending_in(*_MULTI_RECORDING_SUFFIXES):
        with tree.probing(path):
            recordings: dict[str, list[Segment]] = {}
            problems: list[str] = []
            for segment in read_transcript(path, problems=problems):
                recordings.setdefault(segment.recording or segment.id or "", []).append(segment)
            if 2 * sum(audio_stem(name) in tree.audio_by_stem for name in recordings) >= len(recordings) > 0:
                found[path] = recordings, problems
    if not found:
        return None
    # A CTM file beside an STM file is a recogniser's hypothesis, and not a reference.
    references = [path for path in found if path.suffix.lower() != ".ctm"]
    corpus = ImportedCorpus("transcripts that name their recordings")
    for path in tree.select_index_files(references or list(found), corpus):
        recordings, problems = found[path]
        corpus.problems += problems
        for name, segments in recordings.items():
            with corpus.collect_problems(str(path)):
                audio = tree.find_audio(name, path.parent)
                add_segments(corpus, as_utterances(segments), path, audio, tree.split_of(path))
    return corpus
