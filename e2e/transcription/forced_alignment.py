"""Forced alignment of a known text with a recording of any length.

The recording is transcribed first. Matching the text against that transcript gives each segment its share
of the words, and each segment is then force-aligned with its share. So the memory that is needed depends
only on a segment's length.
"""

import logging
import re
from bisect import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, islice, pairwise, takewhile
from typing import Any

import numpy as np
from rapidfuzz.distance import Indel

from e2e.audio.recording import Recording
from e2e.formats.segment import Segment
from e2e.formats.transcript import Transcript
from e2e.hypothesis import Hypothesis, Word
from e2e.text.normalizer import Normalizer
from e2e.text.verbalization import verbalizations
from e2e.transcription.matching import match_letters
from e2e.transcription.stitching import ChunkHypothesis, build_transcript
from e2e.transcription.transcriber import Transcriber
from e2e.vad.segmenter import AudioChunk, SampleBuffer
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)

_ENCODE_GROUP_SECONDS = 60
_BEAM_SIZE = 3
_MAX_MOVED_WORDS = 8  # the most that may cross a boundary between segments, in either direction
_MAX_MOVED_MATCHED_WORDS = 2  # the most of those that the recogniser had at least partly right
_MAX_STRAY_WORDS = 2  # a segment with more words, none of them in the text, is left out
_MIN_MEAN_AGREEMENT = 0.5  # below this, the text may belong to another recording
_ALPHANUMERIC_CODE = re.compile("[A-Za-z][0-9]")  # a name such as B12, which has no known verbalisation
_CJK_PHRASE_END = re.compile("[，。、；：！？]+")  # Chinese and Japanese have no spaces to divide them at


@dataclass(frozen=True)
class _TextWord:
    """A word of the text as the user wrote it, and as the model spells it: "Well-known," is "well known"."""

    written: str
    spoken: str


@dataclass(frozen=True)
class _Placement:
    """Where matching put a word of the text. `agreement` is the share of its letters recognised there."""

    segment: int
    start: float
    end: float
    agreement: float


@dataclass(frozen=True)
class _Path:
    """A hypothesis of the boundary search, whose segments so far hold the text's first `stop` words.

    Args:
        previous: The path without its last segment.
        aligned: The alignment of its last segment.
        failures: The number of segments that could not be aligned, plus the number of their words.
        score: The sum of the other segments' alignment scores.
        error: Why the last segment could not be aligned, if so.
    """

    previous: "_Path | None"
    stop: int
    aligned: ChunkHypothesis
    failures: int = 0
    score: float = 0.0
    error: str = ""

    def rank(self) -> tuple[int, float]:
        """Return a sort key, which is highest for the best path."""
        return -self.failures, self.score


def align_text(transcriber: Transcriber, recording: Recording, text: str) -> Transcript:
    """Return `text` as a transcript of the recording, with the time of each word.

    The words keep their case and punctuation. Those that fit nowhere get estimated times and confidence 0.
    """
    normalizer = transcriber.recognizer.normalizer
    words = _split_text(text, normalizer)
    recognized = transcriber.transcribe(recording, notify=False, keep_empty=True)
    if not recognized.segments:
        raise InputError(f"{recording.name}: holds no speech to align the text with.")
    language = transcriber.recognizer.settings.language or recognized.language
    words = _verbalize_numerals(words, recognized, normalizer, language)
    placements = _place_words(words, recognized.segments, normalizer)
    steps = _BoundarySearch(transcriber, words, placements).run(recording, recognized.segments)
    failed = [step for step in steps if step.error]
    if len(failed) == len(steps):
        raise InputError(f"{recording.name}: the text cannot be aligned: {failed[0].error}")
    if failed:
        times = abbreviated_list(f"{step.aligned.start:.1f} s" for step in failed)
        log.warning(
            f"{recording.name}: the text does not fit at {times}, so the times there are guesses, "
            f"with confidence 0. The first cause: {failed[0].error}"
        )
    if (
        len(recognized.segments) > 1
        and np.mean([each.agreement for each in placements]) < _MIN_MEAN_AGREEMENT
    ):
        log.warning(f"{recording.name}: under half of this text was recognised. Is it the right one?")
    chunks = [
        replace(step.aligned, hypothesis=replace(step.aligned.hypothesis, language=language))
        for step in steps
    ]
    return build_transcript(recording, recognized.duration, chunks)


def _split_text(text: str, normalizer: Normalizer) -> list[_TextWord]:
    """Split the text into words. What is not spoken at all, such as a dash, joins the word before it."""
    groups: list[list[str]] = [[]]
    has_word = False
    for written in _CJK_PHRASE_END.sub(r"\g<0> ", text).split():
        is_word = bool(normalizer(written))
        if is_word and has_word:
            groups.append([])
        groups[-1].append(written)
        has_word |= is_word
    if not has_word:
        raise InputError("The text to align has no words.")
    return [_TextWord(written, normalizer(written)) for written in map(" ".join, groups)]


def _verbalize_numerals(
    words: list[_TextWord], recognized: Transcript, normalizer: Normalizer, language: str | None
) -> list[_TextWord]:
    """Give each numeral the verbalisation that is most like what was recognised between its neighbours."""
    candidates = [
        [word.spoken]
        if _ALPHANUMERIC_CODE.search(word.written)
        else verbalizations(word.written, normalizer, language)
        for word in words
    ]
    if all(len(forms) == 1 for forms in candidates):
        return words
    candidates = [[*spelled_out, in_digits] for in_digits, *spelled_out in candidates]
    words = [replace(word, spoken=forms[0]) for word, forms in zip(words, candidates, strict=True)]
    placements = _place_words(words, recognized.segments, normalizer)
    previous_ends = [0.0, *(placement.end for placement in placements)]
    next_starts = [*(placement.start for placement in placements[1:]), np.inf]
    middles = [(word.start + word.end) / 2 for word in recognized.words]
    for index, forms in enumerate(candidates):
        between = recognized.words[
            bisect(middles, previous_ends[index]) : bisect(middles, next_starts[index])
        ]
        said = normalizer(" ".join(word.text for word in between))
        words[index] = replace(
            words[index], spoken=max(forms, key=partial(Indel.normalized_similarity, said))
        )
    return words


def _place_words(
    words: Sequence[_TextWord], segments: Sequence[Segment], normalizer: Normalizer
) -> list[_Placement]:
    """Place each word of the text at the recognised word that its letters are matched with."""
    recognized = [(number, word) for number, segment in enumerate(segments) for word in segment.words]
    reference = "".join(word.spoken + " " for word in words)
    lines = ["".join(normalizer(word.text) + " " for word in segment.words) for segment in segments]
    hypothesis = "".join(lines)
    pauses = np.zeros(len(hypothesis) + 1, bool)
    pauses[list(accumulate(map(len, lines), initial=0))] = True
    matches = match_letters(reference, hypothesis, pauses)
    lengths = [len(normalizer(word.text)) + 1 for _, word in recognized]
    word_of_letter = np.repeat(np.arange(len(recognized)), lengths)

    placements: list[_Placement] = []
    start, _ = segments[0].span
    last = _Placement(0, start, start, 0.0)
    for first, stop in pairwise(accumulate((len(word.spoken) + 1 for word in words), initial=0)):
        letters = range(first, stop - 1)  # without the space
        if matched := [letter for letter in letters if matches[letter] >= 0]:
            number, word = recognized[word_of_letter[matches[matched[len(matched) // 2]]]]
            agreement = sum(reference[i] == hypothesis[matches[i]] for i in matched) / len(letters)
            last = _Placement(number, max(word.start, last.end), max(word.end, last.end), agreement)
        else:
            last = _Placement(last.segment, last.end, last.end, 0.0)
        placements.append(last)
    return placements


@dataclass(frozen=True)
class _BoundarySearch:
    """A beam search for the boundaries between the segments' shares of the text, near those of matching.

    best[n, stop] = max over first of best[n - 1, first] + alignment score(segment n, words[first:stop])
    """

    transcriber: Transcriber
    words: Sequence[_TextWord]
    placements: Sequence[_Placement]

    def run(self, recording: Recording, segments: Sequence[Segment]) -> list[_Path]:
        """Return the steps of the best path: one for each segment that gets any words."""
        shares = np.bincount([placement.segment for placement in self.placements], minlength=len(segments))
        # Speech for which the text has nothing, such as an introduction, is left out.
        kept = [
            n for n, segment in enumerate(segments) if shares[n] or len(segment.words) <= _MAX_STRAY_WORDS
        ]
        segments = [segments[n] for n in kept]
        boundaries = np.cumsum(shares[kept]).tolist()
        encodings = self._encode(recording, segments)
        beam = [_Path(None, 0, ChunkHypothesis(0.0, 0.0, Hypothesis("")))]
        for segment, encoded, boundary in zip(segments, encodings, boundaries, strict=True):
            candidates = []
            for stop in [boundary] if segment is segments[-1] else self._boundaries_near(boundary):
                extended = [self._extend(path, segment, encoded, stop) for path in beam if path.stop <= stop]
                if extended:
                    candidates.append(max(extended, key=_Path.rank))
            # Too short a share always fits, so matching's own boundary stays in the beam whatever it scores.
            beam = sorted(candidates, key=lambda path: (path.stop == boundary, path.rank()))[-_BEAM_SIZE:]
        steps = []
        path = beam[-1]
        while path.previous:
            steps.append(path)
            path = path.previous
        return [step for step in reversed(steps) if step.aligned.hypothesis.words]

    def _encode(self, recording: Recording, segments: Sequence[Segment]) -> Iterator[Any]:
        """Yield the recogniser's encoding of each segment, reading the recording a second time."""
        rate = self.transcriber.sample_rate
        buffer = SampleBuffer(recording.blocks(rate))
        group = []
        for segment in segments:
            start, end = segment.span
            group.append(AudioChunk(start, end, buffer.read(round(start * rate), round(end * rate))))
            if segment is segments[-1] or end - group[0].start >= _ENCODE_GROUP_SECONDS:
                yield from self.transcriber.recognizer.encode(self.transcriber.as_clips(group, recording.id))
                group = []

    def _boundaries_near(self, boundary: int) -> range:
        """Return the boundaries to try. Only words whose placement is in doubt may change sides."""

        def count_movable(indices: range) -> int:
            doubtful = list(takewhile(self._is_doubtful, indices[:_MAX_MOVED_WORDS]))
            matched_so_far = accumulate(self.placements[index].agreement > 0 for index in doubtful)
            return sum(count <= _MAX_MOVED_MATCHED_WORDS for count in matched_so_far)

        before = count_movable(range(boundary - 1, -1, -1))
        after = count_movable(range(boundary, len(self.words)))
        return range(boundary - before, boundary + after + 1)

    def _is_doubtful(self, index: int) -> bool:
        """Return whether a word or its neighbour was misrecognised, or the two are equal and so ambiguous."""
        near = slice(max(0, index - 1), index + 2)
        is_repeated = [word.spoken for word in self.words[near]].count(self.words[index].spoken) > 1
        return is_repeated or any(placement.agreement < 1 for placement in self.placements[near])

    def _extend(self, path: _Path, segment: Segment, encoded: Any, stop: int) -> _Path:
        """Extend a path by aligning the segment with the words from the path's end up to `stop`."""
        words = self.words[path.stop : stop]
        try:
            hypothesis = self._force_align(encoded, words)
        except InputError as error:
            estimate = _estimated_alignment(segment, words, self.placements[path.stop : stop])
            return _Path(path, stop, estimate, path.failures + 1 + len(words), path.score, str(error))
        aligned = ChunkHypothesis.shifted(hypothesis, *segment.span)
        return _Path(path, stop, aligned, path.failures, path.score + hypothesis.score)

    def _force_align(self, encoded: Any, words: Sequence[_TextWord]) -> Hypothesis:
        spoken = " ".join(word.spoken for word in words)
        hypothesis = self.transcriber.recognizer.align(encoded, spoken)
        if len(hypothesis.words) != len(spoken.split()):
            raise InputError(f"the model cannot spell {abbreviated_list(spoken.split())}.")
        timed = tuple(_as_written(words, hypothesis.words))
        return replace(hypothesis, text=" ".join(word.text for word in timed), words=timed)


def _estimated_alignment(
    segment: Segment, words: Sequence[_TextWord], placements: Sequence[_Placement]
) -> ChunkHypothesis:
    """Return the words at the times that matching gave them, with confidence 0."""
    times = np.clip([(placement.start, placement.end) for placement in placements], *segment.span).tolist()
    timed = tuple(
        Word(word.written, start, end, 0.0) for word, (start, end) in zip(words, times, strict=True)
    )
    return ChunkHypothesis(*segment.span, Hypothesis(" ".join(word.text for word in timed), words=timed))


def _as_written(words: Sequence[_TextWord], aligned: Sequence[Word]) -> Iterator[Word]:
    """Yield each written word with the times of the spoken words that it stands for."""
    remaining = iter(aligned)
    for word in words:
        parts = list(islice(remaining, len(word.spoken.split())))
        yield Word(word.written, parts[0].start, parts[-1].end, min(part.confidence for part in parts))
