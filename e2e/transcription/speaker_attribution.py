"""Giving each recognised word to a speaker, and dividing the segments where the speaker changes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np

from e2e.formats.cue_layout import SENTENCE_ENDS
from e2e.formats.segment import Segment, mean_confidence
from e2e.hypothesis import Word, join_words
from e2e.speakers.base import numbered_name
from e2e.speakers.viterbi import best_speakers

# A word that lies wholly within a speaker's turns scores 1 for that speaker.
_WORD_TIME_ERROR_SECONDS = 0.1
_NEARNESS_WEIGHT = 0.05  # decides for a word that overlaps no turn
_CHANGE_COST = 0.7
_CHANGE_COST_AFTER_CLAUSE = 0.35
_CHANGE_COST_AFTER_SENTENCE = 0.05
_CLEAR_PAUSE_SECONDS = 0.4  # a change in a pause this long costs as little as one after a sentence
_CLAUSE_ENDS = tuple(",;:，、；：،")
_CLOSING_MARKS = "\"'”’»)]」』"


class SpeakerAttribution:
    """Labels segments with the speakers of some `turns`, which may overlap.

    A word goes to the speaker whom it overlaps most. As word times are not exact, a change of speaker has a
    cost, which is low at a pause and after a sentence.
    """

    def __init__(self, turns: Sequence[Segment]) -> None:
        self._spans = np.array([turn.span for turn in turns]).reshape(-1, 2)
        self._speakers = np.array([turn.speaker for turn in turns], object)

    def split(self, segment: Segment) -> Iterator[Segment]:
        """Yield a segment's parts, each with one speaker. A part has no tokens unless it is the whole."""
        words = segment.words or (Word(segment.text, *segment.span, 0.0),)
        labelled = zip(self._speakers_of(words), words, strict=True)
        runs = [(name, [word for _, word in run]) for name, run in groupby(labelled, lambda pair: pair[0])]
        if len(runs) == 1:
            yield replace(segment, speaker=runs[0][0])
            return
        last = len(runs) - 1
        for number, (speaker, own) in enumerate(runs):
            yield replace(
                segment,
                text=join_words(own, segment.text),
                start=own[0].start if number else segment.start,
                end=own[-1].end if number < last else segment.end,
                speaker=speaker,
                words=tuple(own),
                confidence=mean_confidence(own),
                tokens=(),
            )

    def _speakers_of(self, words: Sequence[Word]) -> list[str]:
        if not len(self._spans):
            return [numbered_name(0)] * len(words)
        starts = np.array([[word.start - _WORD_TIME_ERROR_SECONDS] for word in words])
        ends = np.array([[word.end + _WORD_TIME_ERROR_SECONDS] for word in words])
        # An overlap below 0 is the distance between the word and the turn.
        overlaps = np.minimum(ends, self._spans[:, 1]) - np.maximum(starts, self._spans[:, 0])
        is_candidate = ((overlaps > 0) | (overlaps == overlaps.max(axis=1, keepdims=True))).any(axis=0)
        overlaps, speakers = overlaps[:, is_candidate], self._speakers[is_candidate]
        names = list(dict.fromkeys(speakers))
        scores = np.zeros((len(words), len(names)), np.float32)
        for column, name in enumerate(names):
            own = overlaps[:, speakers == name]
            shares = (np.maximum(own, 0) / (ends - starts)).sum(axis=1)
            distances = np.maximum(-own.max(axis=1), 0)
            scores[:, column] = np.minimum(shares, 1) + _NEARNESS_WEIGHT / (1 + distances)
        costs = np.array([0.0, *(_change_cost(before, after) for before, after in pairwise(words))])
        return [names[column] for column in best_speakers(scores, costs)]


def _change_cost(before: Word, after: Word) -> float:
    text = before.text.rstrip(_CLOSING_MARKS)
    if text.endswith(SENTENCE_ENDS):
        return _CHANGE_COST_AFTER_SENTENCE
    cost = _CHANGE_COST_AFTER_CLAUSE if text.endswith(_CLAUSE_ENDS) else _CHANGE_COST
    pause = after.start - before.end
    return float(np.interp(pause, [0, _CLEAR_PAUSE_SECONDS], [cost, _CHANGE_COST_AFTER_SENTENCE]))
