"""Making utterance-sized segments from files that time whole recordings or single words."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

from e2e.formats.segment import Segment, sorted_by_start

_MIN_PAUSE_SECONDS = 0.5
_MAX_PHRASE_SECONDS = 20.0
# In running speech, words are mostly shorter and closer together than this.
_WORD_SECONDS = 0.55
_WORD_GAP_SECONDS = 0.1


def as_utterances(segments: Sequence[Segment]) -> list[Segment]:
    """Divide long segments and join single words. If any lacks a time, return `segments` unchanged."""
    by_speaker = defaultdict(list)
    for whole in segments:
        for segment in divided(whole):
            by_speaker[segment.recording, segment.channel, segment.speaker].append(segment)
    joined: list[Segment] = []
    for own in by_speaker.values():
        joined += join_words(own) if _are_single_words(own) else own
    return sorted_by_start(joined) if all(segment.start is not None for segment in joined) else list(segments)


def divided(whole: Segment) -> Iterator[Segment]:
    """Yield a segment's parts, or the phrases of its timed words, or else the segment itself."""
    if whole.parts:
        yield from (replace(part, channel=whole.channel, recording=whole.recording) for part in whole.parts)
    elif whole.words and whole.start is None and all(word.start <= word.end for word in whole.words):
        words = [
            replace(whole, text=w.text, start=w.start, end=w.end, id=None, words=()) for w in whole.words
        ]
        yield from join_words(words)
    else:
        yield whole


def _are_single_words(segments: list[Segment]) -> bool:
    """Return whether the segments are the timed words of running speech, and not short utterances."""
    spans = [(s.start, s.end) for s in segments if s.start is not None and s.end is not None]
    if len(spans) < max(len(segments), 2) or any(" " in segment.text for segment in segments):
        return False
    are_short = sum(end - start for start, end in spans) < _WORD_SECONDS * len(spans)
    return are_short and sum(b[0] - a[1] < _WORD_GAP_SECONDS for a, b in pairwise(spans)) * 2 >= len(spans)


def join_words(words: list[Segment]) -> Iterator[Segment]:
    """Join one speaker's timed words into phrases, which end at pauses."""
    runs: list[list[Segment]] = []
    for word in words:
        start = word.start or 0.0
        if (
            not runs
            or start - (runs[-1][-1].end or 0.0) >= _MIN_PAUSE_SECONDS
            or start - (runs[-1][0].start or 0.0) > _MAX_PHRASE_SECONDS
        ):
            runs.append([])
        runs[-1].append(word)
    return (replace(run[0], text=" ".join(word.text for word in run), end=run[-1].end) for run in runs)
