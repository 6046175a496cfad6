"""Shallow fusion of an LM over normalised words with a decoder that emits written text, as Whisper does.

The decoder's tokens are bytes with capitals, punctuation and digits, which the LM has never seen. So a
hypothesis is split into chunks at spaces and hyphens, and each chunk is normalised as the LM's text was. A
chunk may have several verbalisations, as "1984" has, and the one with the best score counts.

The last chunk of a hypothesis is open, since the next token may continue it. It gets a provisional score for
its letters so far, which the next token's score corrects.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np

from e2e.search.attention.scorers import pre_beam
from e2e.search.attention.stepping import Selection
from e2e.search.compatibility import known_words
from e2e.search.fusion import Fusion
from e2e.search.fusion_kernels import FusionState, score_sequences
from e2e.text.normalizer import Normalizer
from e2e.text.verbalization import has_nonstandard_words, verbalizations
from e2e.text.vocabulary import Vocabulary, decode_partial_utf8
from lm.ngram.model import NgramModel

_UNKNOWN_LETTER = "\ue000"  # stands for every letter that no word of the LM has


class _Chunk(NamedTuple):
    """The bytes `written` after the fusion's `state`. A chunk is `closed` once no token can continue it."""

    state: FusionState
    written: bytes
    closed: bool
    language: str | None


class _Verbalization(NamedTuple):
    """A chunk's best verbalisation: its score, the fusion's state after it, and its normalised text."""

    score: float
    state: FusionState
    text: str


class _HypothesisState(NamedTuple):
    """The state of one hypothesis."""

    chunk: _Chunk
    """The open chunk at its end."""
    provisional_score: float
    """The score that the open chunk has been given so far."""
    normalized: str
    """The normalised text of the closed chunks."""


class NormalizingFusion:
    """A `Fusion` that normalises and verbalises written text before it scores it.

    `spellings` has the bytes of each of the decoder's tokens, and `options` are those of `Fusion`.
    """

    def __init__(
        self, spellings: Sequence[bytes], normalizer: Normalizer, lm: NgramModel | None, **options: Any
    ) -> None:
        self.spellings = spellings
        self.normalizer = normalizer
        self._lm = lm
        self.token_bonus = 0.0 if lm else options.pop("length_bonus")
        hotwords = _normalized(tuple(options.pop("hotwords")), normalizer)
        is_piece_lm = lm is not None and not lm.units.are_words
        labels = lm.units.pieces if lm and is_piece_lm else _character_labels(lm, "".join(hotwords))
        self.fusion = Fusion(labels, 0, lm, hotwords=hotwords, **options)
        self._is_piece_lm = is_piece_lm
        self._ids = {label: number for number, label in enumerate(labels)}
        self._chunk_boundary = re.compile(rb"(?<=[\s-])" if normalizer.strip_punctuation else rb"(?<=\s)")
        self._verbalization_cache: dict[tuple[bytes, bool, str | None], list[tuple[str, list[int]]]] = {}

    def split(self, written: bytes) -> list[bytes]:
        """Split text into its closed chunks, followed by the open one, which may be empty."""
        return self._chunk_boundary.split(written)

    def score_chunks(self, chunks: Iterable[_Chunk]) -> dict[_Chunk, _Verbalization]:
        """Return the best verbalisation of each chunk. One call of the kernel scores them all."""
        requests = [
            (chunk, verbalization)
            for chunk in set(chunks)
            for verbalization in self._verbalizations(*chunk[1:])
        ]
        states = np.array([chunk.state for chunk, _ in requests], np.int64).reshape(-1, 3)
        starts = np.cumsum([0, *(len(labels) for _, (_, labels) in requests)])
        tokens = np.array([label for _, (_, labels) in requests for label in labels], np.int64)
        scores = np.empty(len(requests))
        score_sequences(self.fusion.tables, self.fusion.weights, states, starts, tokens, scores)
        best: dict[_Chunk, _Verbalization] = {}
        for (chunk, (text, _)), score, state in zip(requests, scores.tolist(), states.tolist(), strict=True):
            if chunk not in best or score > best[chunk].score:
                best[chunk] = _Verbalization(score, cast(FusionState, tuple(state)), text)
        return best

    def spoken(self, tokens: Sequence[int], language: str | None) -> str:
        """Return the normalised text of a whole hypothesis, as the LM scored it."""
        state = self.fusion.start_state
        normalized = ""
        for written in self.split(b"".join(self.spellings[token] for token in tokens)):
            ((_, state, text),) = self.score_chunks([_Chunk(state, written, True, language)]).values()
            normalized += text
        return " ".join(normalized.split())

    def parts(self, tokens: Sequence[int], language: str | None) -> dict[str, float]:
        """Return the weighted terms of a whole hypothesis, as `Fusion.parts` does."""
        parts = self.fusion.parts(self._labels(self.spoken(tokens, language)))
        return parts | {"length": parts["length"] + self.token_bonus * len(tokens)}

    def _verbalizations(
        self, written: bytes, closed: bool, language: str | None
    ) -> list[tuple[str, list[int]]]:
        """Return each verbalisation of a chunk, as text and as the fusion's labels."""
        if (key := (written, closed, language)) not in self._verbalization_cache:
            text = written.decode(errors="ignore")  # leaves out a partial character
            # Punctuation may have ended the word: then a letter after it would begin a new one.
            is_ended = closed or self.normalizer(text + "x").endswith(" x")
            texts = [
                f"{each} " if each and is_ended else each
                for each in verbalizations(text, self.normalizer, language)
            ]
            self._verbalization_cache[key] = [(each, self._labels(each)) for each in texts]
        return self._verbalization_cache[key]

    def _labels(self, text: str) -> list[int]:
        if self._lm and self._is_piece_lm:
            return [self._ids[piece] for piece in self._lm.units.split(text)]
        return [self._ids.get(letter, self._ids[_UNKNOWN_LETTER]) for letter in text]


@lru_cache(maxsize=4)
def _normalized(phrases: tuple[str, ...], normalizer: Normalizer) -> tuple[str, ...]:
    return tuple(map(normalizer, phrases))


def _character_labels(lm: NgramModel | None, more: str) -> tuple[str, ...]:
    """Return character labels that can spell the LM's words and the text `more`."""
    return (
        "<blank>",
        " ",
        _UNKNOWN_LETTER,
        *sorted({*more, *(_alphabet(lm) if lm else ())} - {" ", "|", _UNKNOWN_LETTER}),
    )


@lru_cache(maxsize=1)
def _alphabet(lm: NgramModel) -> set[str]:
    return set("".join(known_words(lm)))


@lru_cache(maxsize=1)
def out_of_vocabulary_tokens(
    vocabulary: Vocabulary, normalizer: Normalizer, lm: NgramModel, hotwords: tuple[str, ...]
) -> list[int]:
    """Return the tokens that cannot be part of any word of the LM or the hotwords."""
    words = {*known_words(lm), *normalizer(" ".join(hotwords)).split()}
    substrings = {
        f" {word}"[start:end] for word in words for end in range(2, len(word) + 2) for start in range(end)
    }
    foreign = []
    for token, spelling in enumerate(vocabulary.spellings):
        text = spelling.decode(errors="ignore")
        first, *others = normalizer(text).split() or [""]
        needed = [f" {first}" if text.startswith(" ") else first, *others]
        if first and not substrings.issuperset(needed) and not has_nonstandard_words(text):
            foreign.append(token)
    return foreign


class NormalizingLmScorer:
    """The attention search's scorer for a `NormalizingFusion`, which also recombines hypotheses.

    Of an utterance's extensions that have the same normalised text, only the best is kept. Variants in commas
    and capitals would otherwise fill the beam, and leave the LM no words to choose between.
    """

    def __init__(
        self,
        text_fusion: NormalizingFusion,
        choices: Callable[[], np.ndarray],
        languages: Sequence[str | None],
    ) -> None:
        self.text_fusion = text_fusion
        self.choices = choices
        self.languages = languages

    def start(self, batch: int) -> None:
        state = self.text_fusion.fusion.start_state
        self.beams = [
            [_HypothesisState(_Chunk(state, b"", False, language), 0.0, "")] for language in self.languages
        ]

    def score(self, totals: np.ndarray) -> np.ndarray:
        candidates = pre_beam(totals, self.choices())
        extended = self._extend([(self.beams[row][beam], token) for row, beam, _, token, _ in candidates])
        self._extensions = {}
        # The best (total, gain, beam, column) for each utterance, normalised text and partial character.
        best: dict[tuple[int, str, bytes], tuple[float, float, int, int]] = {}
        for (row, beam, column, token, total), (gain, prefix, normalized) in zip(
            candidates, extended, strict=True
        ):
            self._extensions[row, beam, token] = prefix
            key = row, normalized, decode_partial_utf8(prefix.chunk.written)[1]
            if total + gain > best.get(key, (-np.inf,))[0]:
                best[key] = total + gain, gain, beam, column
        scores = np.full(totals.shape, -np.inf)
        for (row, *_), (_, gain, beam, column) in best.items():
            scores[row, beam, column] = gain + self.text_fusion.token_bonus
        return scores

    def finish(self) -> np.ndarray:
        prefixes = [prefix for beams in self.beams for prefix in beams]
        chunks = [prefix.chunk._replace(closed=True) for prefix in prefixes]
        last = list(map(self.text_fusion.score_chunks(chunks).get, chunks))
        ends = self.text_fusion.fusion.finish(
            np.array([verbalization.state for verbalization in last if verbalization])
        )
        gains = [
            verbalization.score - prefix.provisional_score
            for prefix, verbalization in zip(prefixes, last, strict=True)
            if verbalization
        ]
        return (ends + np.array(gains)).reshape(len(self.beams), -1)

    def reorder(self, selection: Selection) -> None:
        self.beams = selection.of_extensions(self.beams, self._extensions)

    def _extend(self, steps: list[tuple[_HypothesisState, int]]) -> list[tuple[float, _HypothesisState, str]]:
        """Extend each state by its token. Return the score gained, the new state and its normalised text.

        A token may close several chunks. Each round of the loop scores the next chunk of every extension.
        """
        text_fusion = self.text_fusion
        prefixes = [prefix for prefix, _ in steps]
        pending_chunks = [
            text_fusion.split(prefix.chunk.written + text_fusion.spellings[token]) for prefix, token in steps
        ]
        gains = [-prefix.provisional_score for prefix in prefixes]
        normalized = [prefix.normalized for prefix in prefixes]
        chunks = [prefix.chunk for prefix in prefixes]
        extended: dict[int, tuple[float, _HypothesisState, str]] = {}
        while len(extended) < len(prefixes):
            unfinished = [number for number in range(len(prefixes)) if pending_chunks[number]]
            for n in unfinished:
                chunks[n] = _Chunk(
                    chunks[n].state, pending_chunks[n].pop(0), bool(pending_chunks[n]), chunks[n].language
                )
            found = text_fusion.score_chunks(chunks[n] for n in unfinished)
            for n in unfinished:
                score, state, verbalization = found[chunks[n]]
                gains[n] += score
                if chunks[n].closed:
                    chunks[n] = chunks[n]._replace(state=state)
                    normalized[n] += verbalization
                else:
                    longer = _HypothesisState(chunks[n], score if score > -np.inf else 0.0, normalized[n])
                    extended[n] = gains[n], longer, normalized[n] + verbalization
        return [extended[number] for number in range(len(prefixes))]
