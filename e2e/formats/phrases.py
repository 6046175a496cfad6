"""Segments of the size of an utterance, from files that time whole recordings or single words."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

from e2e.formats.segment import Segment, in_order

_PAUSE, _LONGEST = 0.5, 20.0
_RUNNING_WORD, _RUNNING_GAP = 0.55, 0.1  # in running speech, words are mostly shorter and closer than this


def phrases(segments: Sequence[Segment]) -> list[Segment]:
    voices = defaultdict(list)
    for whole in segments:
        for segment in _pieces(whole):
            voices[segment.recording, segment.channel, segment.speaker].append(segment)
    joined = [phrase for own in voices.values() for phrase in (joined_words(own) if _are_words(own) else own)]
    return in_order(joined) if all(segment.start is not None for segment in joined) else list(segments)


def _pieces(whole: Segment) -> Iterator[Segment]:
    if whole.parts:
        yield from (replace(part, channel=whole.channel, recording=whole.recording) for part in whole.parts)
    elif whole.words and whole.start is None and all(word.start <= word.end for word in whole.words):
        words = [
            replace(whole, text=w.text, start=w.start, end=w.end, id=None, words=()) for w in whole.words
        ]
        yield from joined_words(words)
    else:
        yield whole


def _are_words(segments: list[Segment]) -> bool:
    spans = [(s.start, s.end) for s in segments if s.start is not None and s.end is not None]
    if len(spans) < max(len(segments), 2) or any(" " in segment.text for segment in segments):
        return False
    are_short = sum(end - start for start, end in spans) < _RUNNING_WORD * len(spans)
    return are_short and sum(b[0] - a[1] < _RUNNING_GAP for a, b in pairwise(spans)) * 2 >= len(spans)


def joined_words(words: list[Segment]) -> Iterator[Segment]:
    """One speaker's timed words as phrases, which end at pauses."""
    runs: list[list[Segment]] = []
    for word in words:
        start = word.start or 0.0
        if (
            not runs
            or start - (runs[-1][-1].end or 0.0) >= _PAUSE
            or start - (runs[-1][0].start or 0.0) > _LONGEST
        ):
            runs.append([])
        runs[-1].append(word)
    return (replace(run[0], text=" ".join(word.text for word in run), end=run[-1].end) for run in runs)
