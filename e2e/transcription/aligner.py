"""Times for the words of a known text, in a recording of any length.

A long recording is transcribed first. Matching the text against that transcript deals its words out to
the passages, and then each passage is aligned with its share. So memory follows a passage's length only.
"""

import logging
import re
from bisect import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, islice, pairwise, takewhile
from typing import Any, Protocol

import numpy as np
from rapidfuzz.distance import Indel

from e2e.audio.reading import Clip
from e2e.audio.recording import Recording
from e2e.hypothesis import Hypothesis, Word
from e2e.text.normalizer import Normalizer
from e2e.text.verbalization import readings
from e2e.transcription.matching import match_letters
from e2e.transcription.transcriber import ClipRecognizer, as_clips, transcribe_one
from e2e.transcription.transcript import Passage, Transcript
from e2e.vad.segmenter import AudioChunk, SampleBuffer
from lm.support.errors import InputError, some

log = logging.getLogger(__name__)

_GROUP_SECONDS = 60
_MOST_MOVED = 8  # words that may change sides at a border, when the sound says so
_FEW_WORDS = 2
_BEAM = 3
_POOR_AGREEMENT = 0.5
_CODE = re.compile("[A-Za-z][0-9]")  # a name such as B12, whose letters have no known reading either
_PHRASE_END = re.compile("[，。、；：！？]+")  # where Chinese and Japanese, which have no spaces, are divided


class ClipAligner(ClipRecognizer, Protocol):
    """What aligning needs of `e2e.recognizers.base.Recognizer`."""

    normalizer: Normalizer

    def encode(self, clips: Sequence[Clip]) -> list[Any]: ...

    def align(self, encoded: Any, text: str) -> Hypothesis: ...


@dataclass(frozen=True)
class _Token:
    """A word as the user wrote it, and as the model spells it: "Well-known," is "well known"."""

    written: str
    spoken: str


@dataclass(frozen=True)
class _Guess:
    """Where matching put a token, with the share of its letters that were heard there."""

    passage: int
    start: float
    end: float
    agreement: float


@dataclass(frozen=True)
class _Step:
    """A passage aligned with the tokens up to `stop`. `merit` is (-misfits, score) of the path so far."""

    previous: "_Step | None"
    stop: int
    merit: tuple[int, float]
    passage: Passage
    error: str = ""


def align_text(recognizer: ClipAligner, recording: Recording, text: str) -> Transcript:
    """The words keep their case and punctuation. Those that fit nowhere have confidence 0."""
    normalize = recognizer.normalizer
    tokens = _tokenize(text, normalize)
    heard = transcribe_one(recognizer, recording)
    if not heard.passages:
        raise InputError(f"{recording.name}: holds no speech to align the text with.")
    language = recognizer.settings.language or heard.passages[0].hypothesis.language
    tokens = _as_said(tokens, heard, normalize, language)
    guesses = _guess_places(tokens, heard.passages, normalize)
    steps = _Aligner(recognizer, tokens, guesses).best_path(heard)
    failed = [step for step in steps if step.error]
    if len(failed) == len(steps):
        raise InputError(f"{recording.name}: the text cannot be aligned: {failed[0].error}")
    if failed:
        times = some(f"{step.passage.start:.1f} s" for step in failed)
        log.warning(
            f"{recording.name}: the text does not fit at {times}, so the times there are guesses, "
            f"with confidence 0. The first cause: {failed[0].error}"
        )
    if len(heard.passages) > 1 and np.mean([guess.agreement for guess in guesses]) < _POOR_AGREEMENT:
        log.warning(f"{recording.name}: the model hears less than half of this text. Is it the right one?")
    return replace(heard, passages=tuple(step.passage for step in steps))


def _tokenize(text: str, normalizer: Normalizer) -> list[_Token]:
    """What is not spoken at all, such as a dash, joins the word before it."""
    groups: list[list[str]] = [[]]
    has_word = False
    for written in _PHRASE_END.sub(r"\g<0> ", text).split():
        is_word = bool(normalizer(written))
        if is_word and has_word:
            groups.append([])
        groups[-1].append(written)
        has_word |= is_word
    if not has_word:
        raise InputError("The text to align has no words.")
    return [_Token(written, normalizer(written)) for written in map(" ".join, groups)]


def _as_said(
    tokens: list[_Token], heard: Transcript, normalize: Normalizer, language: str | None
) -> list[_Token]:
    """Each numeral gets the reading that is most like what was heard between its neighbours."""
    ways = [
        [token.spoken] if _CODE.search(token.written) else readings(token.written, normalize, language)
        for token in tokens
    ]
    if all(len(each) == 1 for each in ways):
        return tokens
    ways = [[*spoken, written] for written, *spoken in ways]
    tokens = [replace(token, spoken=each[0]) for token, each in zip(tokens, ways, strict=True)]
    guesses, words = _guess_places(tokens, heard.passages, normalize), heard.hypothesis.words
    middles = [(word.start + word.end) / 2 for word in words]
    ends, starts = [0.0, *(guess.end for guess in guesses)], [*(guess.start for guess in guesses[1:]), np.inf]
    for place, each in enumerate(ways):
        between = words[bisect(middles, ends[place]) : bisect(middles, starts[place])]
        said = normalize(" ".join(word.text for word in between))
        tokens[place] = replace(
            tokens[place], spoken=max(each, key=partial(Indel.normalized_similarity, said))
        )
    return tokens


def _guess_places(
    tokens: Sequence[_Token], passages: Sequence[Passage], normalize: Normalizer
) -> list[_Guess]:
    words = [(number, word) for number, passage in enumerate(passages) for word in passage.hypothesis.words]
    known = "".join(token.spoken + " " for token in tokens)
    lines = ["".join(normalize(word.text) + " " for word in each.hypothesis.words) for each in passages]
    heard, pauses = "".join(lines), np.zeros(sum(map(len, lines)) + 1, bool)
    pauses[list(accumulate(map(len, lines), initial=0))] = True
    places = match_letters(known, heard, pauses)
    word_at = np.repeat(np.arange(len(words)), [len(normalize(word.text)) + 1 for _, word in words])
    guesses: list[_Guess] = []
    last = _Guess(0, passages[0].start, passages[0].start, 0.0)
    for first, stop in pairwise(accumulate((len(token.spoken) + 1 for token in tokens), initial=0)):
        letters = [letter for letter in range(first, stop - 1) if places[letter] >= 0]
        if letters:
            number, word = words[word_at[places[letters[len(letters) // 2]]]]
            agreement = sum(known[letter] == heard[places[letter]] for letter in letters) / (stop - 1 - first)
            last = _Guess(number, max(word.start, last.end), max(word.end, last.end), agreement)
        else:
            last = _Guess(last.passage, last.end, last.end, 0.0)
        guesses.append(last)
    return guesses


@dataclass(frozen=True)
class _Aligner:
    recognizer: ClipAligner
    tokens: Sequence[_Token]
    guesses: Sequence[_Guess]

    def best_path(self, heard: Transcript) -> list[_Step]:
        """A beam search for the borders between the passages' shares of the text.

        merit[n, stop] = max over first of merit[n - 1, first] + score(passage n, tokens[first:stop])
        """
        shares = np.bincount([guess.passage for guess in self.guesses], minlength=len(heard.passages))
        # Speech for which the text has nothing, such as an introduction, is left out.
        chosen = [
            n for n, p in enumerate(heard.passages) if shares[n] or len(p.hypothesis.words) <= _FEW_WORDS
        ]
        passages, borders = [heard.passages[n] for n in chosen], np.cumsum(shares[chosen]).tolist()
        beam = [_Step(None, 0, (0, 0.0), passages[0])]
        for passage, encoded, border in zip(
            passages, self._encode(heard.recording, passages), borders, strict=True
        ):
            arrivals = [
                max(steps, key=lambda step: step.merit)
                for stop in ([border] if passage is passages[-1] else self._borders_near(border))
                if (steps := [self._step(step, passage, encoded, stop) for step in beam if step.stop <= stop])
            ]
            # Too short a share always fits, so the guess stays in the beam whatever it scores.
            beam = sorted(arrivals, key=lambda step: (step.stop == border, step.merit))[-_BEAM:]
        path, step = [], beam[-1]
        while step.previous:
            path.append(step)
            step = step.previous
        return [step for step in reversed(path) if step.passage.hypothesis.words]

    def _encode(self, recording: Recording, passages: Sequence[Passage]) -> Iterator[Any]:
        rate = self.recognizer.sample_rate
        tape, group = SampleBuffer(recording.blocks(rate)), []
        for passage in passages:
            samples = tape.read(round(passage.start * rate), round(passage.end * rate))
            group.append(AudioChunk(passage.start, passage.end, samples))
            if passage is passages[-1] or passage.end - group[0].start >= _GROUP_SECONDS:
                yield from self.recognizer.encode(as_clips(self.recognizer, group, recording.id))
                group = []

    def _borders_near(self, border: int) -> range:
        """Words that were misheard may change sides, and so may more that were not heard at all."""

        def movable(tokens: range) -> int:
            doubtful = list(takewhile(self._is_doubtful, tokens[:_MOST_MOVED]))
            heard = accumulate(self.guesses[token].agreement > 0 for token in doubtful)
            return sum(count <= _FEW_WORDS for count in heard)

        before, after = movable(range(border - 1, -1, -1)), movable(range(border, len(self.tokens)))
        return range(border - before, border + after + 1)

    def _is_doubtful(self, token: int) -> bool:
        """Misheard, beside a word that is, or repeated: letters cannot tell equal words apart."""
        near = slice(max(0, token - 1), token + 2)
        is_repeated = [other.spoken for other in self.tokens[near]].count(self.tokens[token].spoken) > 1
        return is_repeated or any(guess.agreement < 1 for guess in self.guesses[near])

    def _step(self, previous: _Step, passage: Passage, encoded: Any, stop: int) -> _Step:
        tokens, (fit, score) = self.tokens[previous.stop : stop], previous.merit
        try:
            hypothesis = self._align(encoded, tokens)
        except InputError as error:
            guessed = _guessed(passage, tokens, self.guesses[previous.stop : stop])
            return _Step(previous, stop, (fit - 1 - len(tokens), score), guessed, str(error))
        placed = Passage.place(hypothesis, passage.start, passage.end)
        return _Step(previous, stop, (fit, score + hypothesis.score), placed)

    def _align(self, encoded: Any, tokens: Sequence[_Token]) -> Hypothesis:
        spoken = " ".join(token.spoken for token in tokens)
        hypothesis = self.recognizer.align(encoded, spoken)
        if len(hypothesis.words) != len(spoken.split()):
            raise InputError(f"the model cannot spell {some(spoken.split())}.")
        words = tuple(_as_written(tokens, hypothesis.words))
        return replace(hypothesis, text=" ".join(word.text for word in words), words=words)


def _guessed(passage: Passage, tokens: Sequence[_Token], guesses: Sequence[_Guess]) -> Passage:
    times = np.clip([(guess.start, guess.end) for guess in guesses], passage.start, passage.end).tolist()
    words = tuple(
        Word(token.written, start, end, 0.0) for token, (start, end) in zip(tokens, times, strict=True)
    )
    return replace(passage, hypothesis=Hypothesis(" ".join(word.text for word in words), words=words))


def _as_written(tokens: Sequence[_Token], words: Sequence[Word]) -> Iterator[Word]:
    remaining = iter(words)
    for token in tokens:
        parts = list(islice(remaining, len(token.spoken.split())))
        yield Word(token.written, parts[0].start, parts[-1].end, min(part.confidence for part in parts))
