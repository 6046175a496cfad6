"""An LM of plain spoken words, guiding a decoder that writes bytes, capitals, punctuation and digits.

A hypothesis is a row of chunks, which spaces and hyphens end. Each chunk is normalised just as the LM's text
was, and of its readings ("1984" has several) the one that scores best counts. The last chunk is still open:
it is lent the score of its letters so far, and the next token's score corrects that.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np

from e2e.search.attention.scorers import hopeful_places
from e2e.search.attention.stepping import Selection
from e2e.search.compatibility import known_words
from e2e.search.fusion import Fusion
from e2e.search.text_score import State, read_all
from e2e.text.normalizer import Normalizer
from e2e.text.verbalization import has_short_forms, readings
from e2e.text.vocabulary import Vocabulary, whole_letters
from lm.ngram.model import NgramModel

_OTHER = "\ue000"  # stands for every letter that no word of the LM has


class _Chunk(NamedTuple):
    """The bytes `written` after `state`."""

    state: State
    written: bytes
    closed: bool
    language: str | None


class _Reading(NamedTuple):
    score: float
    state: State
    text: str


class _Prefix(NamedTuple):
    chunk: _Chunk
    lent: float
    said: str
    """The readings of the closed chunks."""


class NormalizingFusion:
    """`options` are those of `Fusion`. The tokens write `spellings`."""

    def __init__(
        self, spellings: Sequence[bytes], normalizer: Normalizer, lm: NgramModel | None, **options: Any
    ) -> None:
        self.spellings, self.normalizer, self._lm = spellings, normalizer, lm
        self.token_bonus = 0.0 if lm else options.pop("length_bonus")
        hotwords = [normalizer(phrase) for phrase in options.pop("hotwords")]
        by_pieces = lm is not None and not lm.units.are_words
        labels = lm.units.pieces if lm and by_pieces else _letters(lm, "".join(hotwords))
        self.fusion = Fusion(labels, 0, lm, hotwords=hotwords, **options)
        self._by_pieces, self._ids = by_pieces, {label: number for number, label in enumerate(labels)}
        self._border = re.compile(rb"(?<=[\s-])" if normalizer.strip_punctuation else rb"(?<=\s)")
        self._ways: dict[tuple[bytes, bool, str | None], list[tuple[str, list[int]]]] = {}

    def split(self, written: bytes) -> list[bytes]:
        """The closed chunks, and last the open one."""
        return self._border.split(written)

    def read(self, chunks: Iterable[_Chunk]) -> dict[_Chunk, _Reading]:
        """The best reading of each, from one call of the compiled scoring."""
        asked = [(chunk, way) for chunk in set(chunks) for way in self._readings(*chunk[1:])]
        states = np.array([chunk.state for chunk, _ in asked], np.int64).reshape(-1, 3)
        starts = np.cumsum([0, *(len(labels) for _, (_, labels) in asked)])
        tokens = np.array([label for _, (_, labels) in asked for label in labels], np.int64)
        scores = np.empty(len(asked))
        read_all(self.fusion.text, self.fusion.weights, states, starts, tokens, scores)
        best: dict[_Chunk, _Reading] = {}
        for (chunk, (text, _)), score, state in zip(asked, scores.tolist(), states.tolist(), strict=True):
            if chunk not in best or score > best[chunk].score:
                best[chunk] = _Reading(score, cast(State, tuple(state)), text)
        return best

    def spoken(self, tokens: Sequence[int], language: str | None) -> str:
        """A whole hypothesis as the LM heard it."""
        state, said = self.fusion.start_state, ""
        for written in self.split(b"".join(self.spellings[token] for token in tokens)):
            ((_, state, text),) = self.read([_Chunk(state, written, True, language)]).values()
            said += text
        return " ".join(said.split())

    def parts(self, tokens: Sequence[int], language: str | None) -> dict[str, float]:
        parts = self.fusion.parts(self._labels(self.spoken(tokens, language)))
        return parts | {"length": parts["length"] + self.token_bonus * len(tokens)}

    def _readings(self, written: bytes, closed: bool, language: str | None) -> list[tuple[str, list[int]]]:
        if (key := (written, closed, language)) not in self._ways:
            text = written.decode(errors="ignore")  # a character whose bytes are not all there waits
            is_ended = closed or self.normalizer(text + "x").endswith(" x")
            said = [
                each + " " * bool(each and is_ended) for each in readings(text, self.normalizer, language)
            ]
            self._ways[key] = [(each, self._labels(each)) for each in said]
        return self._ways[key]

    def _labels(self, text: str) -> list[int]:
        if self._lm and self._by_pieces:
            return [self._ids[piece] for piece in self._lm.units.split(text)]
        return [self._ids.get(letter, self._ids[_OTHER]) for letter in text]


def _letters(lm: NgramModel | None, more: str) -> tuple[str, ...]:
    return ("<blank>", " ", _OTHER, *sorted({*more, *(_alphabet(lm) if lm else ())} - {" ", "|", _OTHER}))


@lru_cache(maxsize=1)
def _alphabet(lm: NgramModel) -> set[str]:
    return set("".join(known_words(lm)))


@lru_cache(maxsize=1)
def foreign_tokens(
    vocabulary: Vocabulary, normalizer: Normalizer, lm: NgramModel, hotwords: tuple[str, ...]
) -> list[int]:
    """Those that are part of no word of the LM or the hotwords."""
    words = {*known_words(lm), *normalizer(" ".join(hotwords)).split()}
    parts = {f" {word}"[a:b] for word in words for b in range(2, len(word) + 2) for a in range(b)}
    foreign = []
    for token, spelling in enumerate(vocabulary.spellings):
        text = spelling.decode(errors="ignore")
        first, *others = normalizer(text).split() or [""]
        needed = [" " * text.startswith(" ") + first, *others]
        if first and not parts.issuperset(needed) and not has_short_forms(text):
            foreign.append(token)
    return foreign


class NormalizingLmScorer:
    """Of an utterance's extensions that say the same and differ only in how they write it, one is kept.

    Commas and capitals would otherwise fill the beam, and leave the LM no words to choose from.
    """

    def __init__(
        self, text: NormalizingFusion, choices: Callable[[], np.ndarray], languages: Sequence[str | None]
    ) -> None:
        self.text, self.choices, self.languages = text, choices, languages

    def start(self, batch: int) -> None:
        state = self.text.fusion.start_state
        self.beams = [[_Prefix(_Chunk(state, b"", False, language), 0.0, "")] for language in self.languages]

    def score(self, so_far: np.ndarray) -> np.ndarray:
        places = hopeful_places(so_far, self.choices())
        grown = self._grow([(self.beams[row][beam], token) for row, beam, _, token, _ in places])
        self._grown, best = {}, dict[tuple[int, str, bytes], tuple[float, float, int, int]]()
        for (row, beam, column, token, total), (gain, prefix, said) in zip(places, grown, strict=True):
            self._grown[row, beam, token] = prefix
            key = row, said, whole_letters(prefix.chunk.written)[1]
            if total + gain > best.get(key, (-np.inf,))[0]:
                best[key] = total + gain, gain, beam, column
        scores = np.full(so_far.shape, -np.inf)
        for (row, *_), (_, gain, beam, column) in best.items():
            scores[row, beam, column] = gain + self.text.token_bonus
        return scores

    def finish(self) -> np.ndarray:
        prefixes = [prefix for beams in self.beams for prefix in beams]
        chunks = [prefix.chunk._replace(closed=True) for prefix in prefixes]
        last = list(map(self.text.read(chunks).get, chunks))
        ends = self.text.fusion.finish(np.array([reading.state for reading in last if reading]))
        gains = [
            reading.score - prefix.lent for prefix, reading in zip(prefixes, last, strict=True) if reading
        ]
        return (ends + np.array(gains)).reshape(len(self.beams), -1)

    def reorder(self, selection: Selection) -> None:
        self.beams = selection.of_grown(self.beams, self._grown)

    def _grow(self, steps: list[tuple[_Prefix, int]]) -> list[tuple[float, _Prefix, str]]:
        """Each prefix's gain with its token, the longer prefix, and all that it says."""
        text, prefixes = self.text, [prefix for prefix, _ in steps]
        waiting = [text.split(prefix.chunk.written + text.spellings[token]) for prefix, token in steps]
        gains, said = [-prefix.lent for prefix in prefixes], [prefix.said for prefix in prefixes]
        chunks, grown = [prefix.chunk for prefix in prefixes], dict[int, tuple[float, _Prefix, str]]()
        while len(grown) < len(prefixes):
            going = [number for number in range(len(prefixes)) if waiting[number]]
            for n in going:
                chunks[n] = _Chunk(chunks[n].state, waiting[n].pop(0), bool(waiting[n]), chunks[n].language)
            found = text.read(chunks[n] for n in going)
            for n in going:
                score, state, reading = found[chunks[n]]
                gains[n] += score
                if chunks[n].closed:
                    chunks[n], said[n] = chunks[n]._replace(state=state), said[n] + reading
                else:
                    longer = _Prefix(chunks[n], score if score > -np.inf else 0.0, said[n])
                    grown[n] = gains[n], longer, said[n] + reading
        return [grown[number] for number in range(len(prefixes))]
