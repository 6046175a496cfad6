"""From the segments of a transcript to utterances, and transcripts that cover several recordings."""

from collections.abc import Sequence
from pathlib import Path

from e2e.data.importers.corpus import Corpus, Entry, span
from e2e.data.importers.tree import Tree, audio_stem
from e2e.formats import Segment, read_transcript, strip_markup
from e2e.formats.phrases import phrases
from lm.support.errors import InputError

_SOUNDS_ONLY = "Segments that hold no words, or only marks such as [music], are left out."
_COLLECTIVE = (".stm", ".ctm", ".mlf", ".json", ".jsonl")


def add_segments(
    corpus: Corpus, segments: Sequence[Segment], path: Path, audio: str, split: str | None
) -> None:
    """Add the recording `audio` as the file `path` cuts it, or whole if that gives no times."""
    if all(segment.start is None for segment in segments):
        speakers = {segment.speaker for segment in segments}
        text = " ".join(segment.text for segment in segments)
        speaker = speakers.pop() if len(speakers) == 1 else None
        corpus.entries.append(Entry("", audio, text, speaker=speaker, split=split))
        return
    # NIST's formats need a channel, and call it 1 where there is none to choose.
    has_sides = any(segment.channel in ("A", "B", "a", "b", "2") for segment in segments)
    for segment in segments:
        with corpus.noting(where := f"{path}:{segment.line}" if segment.line else str(path)):
            if segment.start is None:
                raise InputError(f"{segment.text[:40]!r} has no times, though other lines have.")
            if strip_markup(segment.text):
                duration = None if segment.end is None else span(segment.start, segment.end)
                place = (segment.start, duration, segment.side if has_sides else None)
                corpus.entries.append(Entry(where, audio, segment.text, None, segment.speaker, split, *place))
            elif _SOUNDS_ONLY not in corpus.notes:
                corpus.notes.append(_SOUNDS_ONLY)


def read_collective(tree: Tree) -> Corpus | None:
    """Files such as ``all.stm``, in which each segment names its recording."""
    found: dict[Path, tuple[dict[str, list[Segment]], list[str]]] = {}
    for path in tree.ending(*_COLLECTIVE):
        with tree.probing(path):
            recordings, faults = dict[str, list[Segment]](), list[str]()
            for segment in read_transcript(path, problems=faults):
                recordings.setdefault(segment.recording or segment.id or "", []).append(segment)
            if 2 * sum(audio_stem(name) in tree.audio for name in recordings) >= len(recordings) > 0:
                found[path] = recordings, faults
    if not found:
        return None
    # A CTM file beside an STM file is some system's answer to it.
    references = [path for path in found if path.suffix.lower() != ".ctm"]
    corpus = Corpus("transcripts that name their recordings")
    for path in tree.choose(references or list(found), corpus):
        recordings, faults = found[path]
        corpus.problems += faults
        for name, segments in recordings.items():
            with corpus.noting(str(path)):
                audio = tree.find_audio(name, path.parent)
                add_segments(corpus, phrases(segments), path, audio, tree.split_of(path))
    return corpus
