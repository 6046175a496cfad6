"""Whisper's decoder: an attention head that has languages, a large vocabulary and a written style."""

import math
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from e2e.decoding.attention import MOST_TOKENS_A_SECOND, AttentionHead, EncoderOutput
from e2e.decoding.base import SearchContext
from e2e.decoding.encoding import Encoding
from e2e.hypothesis import Hypothesis
from e2e.search.attention.beam import Choices
from e2e.search.attention.punctuation import punctuate
from e2e.search.attention.scorers import Scorer, Shortlist
from e2e.search.attention.stepping import AttentionDecoder, log_softmax
from e2e.search.attention.written import NormalizingFusion, NormalizingLmScorer, foreign_tokens
from lm.support.errors import InputError, nearest

_SHORTLIST = 32
# OpenAI's test for words that were invented over noise.
_NO_SPEECH, _SURE_TOKEN = 0.6, -1.0


class Whisper(AttentionDecoder, Protocol):
    """`WhisperDecoder` says what these are."""

    prompt: Sequence[int]
    languages: Mapping[str, int]
    no_speech: int | None
    suppressed: Sequence[int]
    suppressed_first: Sequence[int]
    most_tokens: int


class WhisperHead(AttentionHead):
    layers: Whisper
    beam, lm_weight, slow_search, subtracts_prior = 5, 0.15, True, False
    repays_lm, ctc_weights = True, (0.0, 0.15, 0.9)
    end_margin, end_lag, patience, remembers = 4.0, 2.5, 1.0, 0
    facts = tuple(Whisper.__annotations__)

    def outputs(self, heard: Sequence[np.ndarray]) -> list[EncoderOutput]:
        """The token after the prompt's first tells the language, or that nobody speaks."""
        decoder, codes = self.layers, list(self.layers.languages)
        first = np.full((len(heard), 1), decoder.prompt[0], np.int64)
        opening = np.exp(log_softmax(decoder.stepper(heard).step(first)[:, 0]))
        likeliest = opening[:, list(decoder.languages.values())].argmax(1).tolist()
        no_speech = (
            [0.0] * len(heard) if decoder.no_speech is None else opening[:, decoder.no_speech].tolist()
        )
        return [
            EncoderOutput(memory.copy(), codes[best], silence)
            for memory, best, silence in zip(heard, likeliest, no_speech, strict=True)
        ]

    def search(self, encodings: Sequence[Encoding], guidance: SearchContext) -> list[list[Hypothesis]]:
        lists = self._search([(encoding, self._limit(encoding, False)) for encoding in encodings], guidance)
        return [
            [Hypothesis("")] if self._is_invented(encoding, found[0], guidance) else found
            for encoding, found in zip(encodings, lists, strict=True)
        ]

    def punctuate(
        self, memories: Sequence[np.ndarray], texts: Sequence[str], language: str | None
    ) -> list[str]:
        """The clips' plain transcripts as this model would write them."""
        decoder, prompts = self.layers, np.array([self._prompt(language)] * len(texts))
        return punctuate(decoder.stepper(memories), prompts, self.vocabulary, texts, decoder.most_tokens)

    def check_language(self, language: str) -> None:
        if language not in (known := self.layers.languages):
            raise InputError(
                f"--language {language}: this model has no such language.{nearest(language, known)} "
                f"It has {', '.join(sorted(known))}."
            )

    def _is_invented(self, encoding: Encoding, best: Hypothesis, guidance: SearchContext) -> bool:
        weight = guidance.settings.term_weights()[self.role]
        is_unsure = best.parts.get(self.role, 0.0) < weight * _SURE_TOKEN * (len(best.tokens) + 1)
        return is_unsure and encoding.outputs[self.role].no_speech > _NO_SPEECH

    def _prompt(self, language: str | None) -> list[int]:
        first, _, *others = self.layers.prompt
        return [first, self.layers.languages[language or "en"], *others]

    def _limit(self, encoding: Encoding, is_helped: bool) -> int:
        return min(self.layers.most_tokens, math.ceil(MOST_TOKENS_A_SECOND * encoding.seconds))

    def _decoder_scorer(
        self, batch: Sequence[Encoding], languages: Sequence[str | None], guidance: SearchContext
    ) -> tuple[Scorer, Choices]:
        barred: Sequence[int] = ()
        if guidance.ngram and guidance.settings.closed_vocabulary:  # they would crowd out those that fit
            barred = foreign_tokens(
                self.vocabulary, guidance.normalizer, guidance.ngram, guidance.settings.hotwords
            )
        size, suppressed = (
            max(_SHORTLIST, 2 * guidance.beam),
            (self.layers.suppressed, self.layers.suppressed_first),
        )
        shortlist = Shortlist(*self._beginning(batch, languages), size, *suppressed, barred)
        return shortlist, shortlist.choices

    def _text(self, guidance: SearchContext) -> NormalizingFusion:
        return NormalizingFusion(
            self.vocabulary.spellings, guidance.normalizer, guidance.ngram, **guidance.text_options
        )

    def _text_scorer(
        self,
        text: NormalizingFusion,
        choices: Choices,
        languages: Sequence[str | None],
        guidance: SearchContext,
    ) -> Scorer:
        return NormalizingLmScorer(text, choices, languages)

    def _text_parts(
        self, text: NormalizingFusion, tokens: Sequence[int], language: str | None
    ) -> Mapping[str, float]:
        return text.parts(tokens, language)

    def _force(
        self, encoding: Encoding, sentences: Sequence[Sequence[int]], language: str | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """No word lies in the silence that was added to the clip."""
        if (longest := max(map(len, sentences))) > self.layers.most_tokens:
            raise InputError(
                f"{longest} tokens are more than Whisper can write. Is this the audio's own text?"
            )
        log_probs, weights = super()._force(encoding, sentences, language)
        return log_probs, weights[..., : max(1, int(encoding.seconds / self.frame_seconds))]
