"""A decoder that attends to the audio, and writes a token at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from e2e.decoding.alignment_map import AlignmentMap
from e2e.decoding.base import Head, SearchContext, with_parts
from e2e.decoding.encoding import Encoding
from e2e.decoding.word_times import attended_words
from e2e.hypothesis import Hypothesis, Word
from e2e.search.attention.beam import BeamSearch, Choices
from e2e.search.attention.lengths import Allowance, without_loops
from e2e.search.attention.scorers import DecoderScorer, InternalLmScorer, NeuralLmScorer, Scorer, TextScorer
from e2e.search.attention.stepping import AttentionDecoder, log_softmax, padded
from e2e.search.fusion import Fusion
from e2e.search.settings import SearchSettings

MOST_TOKENS_A_SECOND = 30
_MOST_BEAMS = 4096  # of a batch, whatever its size, to bound memory
_MOST_LOGITS = 1 << 24  # of one forced pass
_PRIOR_COST = 5.0  # of a token that the bigram finds unlikely
_REWARD_SHARES = (1.0, 0.5, 0.2)


@dataclass
class EncoderOutput:
    """A clip's output: the encoder's [frames, size], and what the decoder can tell before it writes."""

    memory: np.ndarray
    language: str | None = None
    no_speech: float = 0.0
    draft: Sequence[int] | None = None
    """Kept once it is made, since tuning searches a clip many times."""

    @property
    def nbytes(self) -> int:
        return self.memory.nbytes


class AttentionHead(Head):
    layers: AttentionDecoder
    role, title, beam, subtracts_prior = "attention", "attention decoder", 10, True
    end_margin: ClassVar[float] = 0.5  # any more, and an unlikely early end beats a long sentence
    end_lag: ClassVar[float] = np.inf
    patience: ClassVar[float] = 6.0
    remembers: ClassVar[int] = 8

    def outputs(self, heard: Sequence[np.ndarray]) -> list[EncoderOutput]:
        return [EncoderOutput(memory.copy()) for memory in heard]

    def search(self, encodings: Sequence[Encoding], guidance: SearchContext) -> list[list[Hypothesis]]:
        """Rewards make up for what an LM charges. Where they have bought more text than a draft makes
        plausible, the clip is searched again with less of them, and at last with none."""
        lists: dict[int, list[Hypothesis]] = {}
        limits = [self._limit(encoding, bool(self._helpers(guidance))) for encoding in encodings]
        if _rewards(guidance.settings):
            allowances = [Allowance.around(draft) for draft in self._drafts(encodings, guidance)]
            for share in _REWARD_SHARES:
                left = [number for number in range(len(encodings)) if number not in lists]
                clips = [(encodings[n], min(limits[n], 2 * allowances[n].tokens)) for n in left]
                for number, found in zip(left, self._search(clips, _sparing(guidance, share)), strict=True):
                    if allowances[number].holds(self._spellings(found[0].tokens)):
                        lists[number] = found
            guidance = _sparing(guidance, 0.0)
        left = [number for number in range(len(encodings)) if number not in lists]
        lists.update(
            zip(left, self._search([(encodings[n], limits[n]) for n in left], guidance), strict=True)
        )
        if self._helpers(guidance):  # CTC has heard every token, so one for each frame is no sign of a loop
            limits = [limit + 1 for limit in limits]
        return [self._unlooped(lists[n], each.seconds, limits[n]) for n, each in enumerate(encodings)]

    def log_probs(
        self, encoding: Encoding, sentences: Sequence[Sequence[int]], language: str | None
    ) -> list[float]:
        size = max(1, _MOST_LOGITS // (len(self.vocabulary) * (1 + max(map(len, sentences)))))
        batches = (sentences[start : start + size] for start in range(0, len(sentences), size))
        return [
            score for batch in batches for score in self._force(encoding, batch, language)[0].sum(1).tolist()
        ]

    def words(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> tuple[Word, ...]:
        log_probs, weights = self._force(encoding, [tokens], language)
        spellings = self._spellings(tokens)
        return attended_words(spellings, log_probs[0], weights[0], self.frame_seconds)

    def picture(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> AlignmentMap:
        weights = self._force(encoding, [tokens], language)[1][0, :-1]
        return AlignmentMap("attention", weights / weights.max(axis=1, keepdims=True), self._names(tokens))

    def _search(
        self, clips: Sequence[tuple[Encoding, int]], guidance: SearchContext
    ) -> list[list[Hypothesis]]:
        """The beam search of each clip, which comes with the most tokens that it may get."""
        if not clips:
            return []
        settings, weights, helpers = (
            guidance.settings,
            guidance.settings.term_weights(),
            self._helpers(guidance),
        )
        is_steered = (
            guidance.ngram or settings.length_bonus or settings.hotwords or settings.closed_vocabulary
        )
        text, rewards = self._text(guidance) if is_steered else None, _rewards(settings)
        search = BeamSearch(
            guidance.beam,
            settings.nbest,
            patience=self.patience + rewards if rewards else 0.0,
            end_margin=0.0 if settings.search == "greedy" else np.inf if helpers else self.end_margin,
            end_lag=np.inf if helpers else self.end_lag,
            remembers=self.remembers,
        )
        size = max(1, min(settings.batch_size, _MOST_BEAMS // guidance.beam))
        lists = []
        for start in range(0, len(clips), size):
            batch, limits = zip(*clips[start : start + size], strict=True)
            languages = [self._language(encoding, settings.language) for encoding in batch]
            decoder, choices = self._decoder_scorer(batch, languages, guidance)
            scorers: dict[str, tuple[float, Scorer]] = (
                {self.role: (weights[self.role], decoder)} if decoder else {}
            )
            for role, head in helpers.items():
                scorers[role] = weights[role], head.scorer(batch, self.vocabulary, choices, guidance)
            if guidance.neural and weights[guidance.neural_part]:
                scorers[guidance.neural_part] = weights[guidance.neural_part], NeuralLmScorer(guidance.neural)
            if guidance.prior and weights["prior"]:
                scorers["prior"] = weights["prior"], InternalLmScorer(guidance.prior)
            if text:
                scorers["text"] = 1.0, self._text_scorer(text, choices, languages, guidance)
            for found, language in zip(search(scorers, np.array(limits), choices), languages, strict=True):
                lists.append([self._spelled(each, text, language) for each in found] or [Hypothesis("")])
        return lists

    def _helpers(self, guidance: SearchContext) -> dict[str, Head]:
        weights = guidance.settings.term_weights()
        return {role: head for role, head in guidance.heads.items() if head is not self and weights[role]}

    def _drafts(self, encodings: Sequence[Encoding], guidance: SearchContext) -> list[list[bytes]]:
        """Each clip's greedy transcript: a helper's, which costs nothing, or else the decoder's own."""
        for helper in self._helpers(guidance).values():
            return [helper._spellings(helper.draft(encoding)) for encoding in encodings]
        new = [encoding for encoding in encodings if encoding.outputs[self.role].draft is None]
        greedy = SearchContext(SearchSettings("greedy", batch_size=64), guidance.normalizer, {})
        for encoding, (best,) in zip(new, self.search(new, greedy), strict=True):
            encoding.outputs[self.role].draft = best.tokens
        return [self._spellings(encoding.outputs[self.role].draft) for encoding in encodings]

    def _unlooped(self, hypotheses: list[Hypothesis], seconds: float, limit: int) -> list[Hypothesis]:
        """One that is cut keeps the score that the search gave it."""
        distinct: dict[tuple[int, ...], Hypothesis] = {}
        for each in hypotheses:
            kept = without_loops(self._spellings(each.tokens), seconds, len(each.tokens) >= limit)
            tokens = tuple(each.tokens[place] for place in kept)
            distinct.setdefault(tokens, replace(each, tokens=tokens, text=self.vocabulary.decode(tokens)))
        return list(distinct.values())

    def _prompt(self, language: str | None) -> list[int]:
        return [self.vocabulary.end]

    def _language(self, encoding: Encoding, given: str | None) -> str | None:
        return given or encoding.outputs[self.role].language

    def _limit(self, encoding: Encoding, is_helped: bool) -> int:
        """The most tokens that the clip can hold."""
        a_frame = 1 if is_helped else max(1, MOST_TOKENS_A_SECOND * self.frame_seconds)
        return int(len(encoding.outputs[self.role].memory) * a_frame)

    def _decoder_scorer(
        self, batch: Sequence[Encoding], languages: Sequence[str | None], guidance: SearchContext
    ) -> tuple[Scorer | None, Choices]:
        """None where the decoder has no weight."""
        if not guidance.settings.term_weights()[self.role]:
            return None, lambda: self._writable
        return DecoderScorer(*self._beginning(batch, languages)), lambda: self._writable

    def _beginning(
        self, batch: Sequence[Encoding], languages: Sequence[str | None]
    ) -> tuple[Any, np.ndarray, int]:
        stepper = self.layers.stepper([encoding.outputs[self.role].memory for encoding in batch])
        return stepper, np.array(list(map(self._prompt, languages)), np.int64), self.vocabulary.end

    @cached_property
    def _writable(self) -> np.ndarray:
        return np.array([token if text else -1 for token, text in enumerate(self.vocabulary.spellings)])

    def _text(self, guidance: SearchContext) -> Any:
        """What scores the text of hypotheses."""
        return Fusion(self.vocabulary.pieces, self.vocabulary.blank, guidance.ngram, **guidance.text_options)

    def _text_scorer(
        self, text: Any, choices: Choices, languages: Sequence[str | None], guidance: SearchContext
    ) -> Scorer:
        return TextScorer(text, shortlist=max(64, 2 * guidance.beam))

    def _text_parts(self, text: Any, tokens: Sequence[int], language: str | None) -> Mapping[str, float]:
        return text.parts(tokens)

    def _spelled(self, hypothesis: Hypothesis, text: Any, language: str | None) -> Hypothesis:
        parts = {name: part for name, part in hypothesis.parts.items() if name != "text"}
        if text:
            parts = {**self._text_parts(text, hypothesis.tokens, language), **parts}
        written = self.vocabulary.decode(hypothesis.tokens)
        return with_parts(replace(hypothesis, text=written, language=language), parts)

    def _force(
        self, encoding: Encoding, sentences: Sequence[Sequence[int]], language: str | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Make the decoder write each of `sentences` and its end.

        Returns each token's log-probability [sentences, longest + 1], zero past the end, and its attention
        weights [sentences, longest + 1, frames].
        """
        prompt = self._prompt(self._language(encoding, language))
        rows, valid = padded(
            [np.array([*prompt, *each, self.vocabulary.end], np.int64) for each in sentences]
        )
        logits, weights = self.layers.teacher_force(encoding.outputs[self.role].memory, rows[:, :-1])
        written = slice(len(prompt) - 1, None)
        log_probs = np.take_along_axis(log_softmax(logits[:, written]), rows[:, len(prompt) :, None], -1)
        return log_probs[..., 0] * valid[:, len(prompt) :], weights[:, written]


def _rewards(settings: SearchSettings) -> float:
    """About the most that one token can add to a score."""
    weights = settings.term_weights()
    hotword = weights["hotwords"] * bool(settings.hotwords)
    return max(0.0, weights["length"]) + max(0.0, hotword) + _PRIOR_COST * weights["prior"]


def _sparing(guidance: SearchContext, share: float) -> SearchContext:
    """With only a `share` of each reward."""
    names = ("length_bonus", "prior_weight", "hotword_weight")
    given = {name: getattr(guidance.settings, name) or 0.0 for name in names}
    spared = {name: min(value, share * value) for name, value in given.items()}
    return replace(guidance, settings=guidance.settings.updated(**spared))
