"""Whisper's decoder: an attention head that has languages, a large vocabulary and a written style."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from torch import Tensor

from e2e.frontend.padding import valid_mask
from e2e.hypothesis import Hypothesis
from e2e.models.pretrained.whisper import WhisperDecoder
from e2e.recognizers.neural.encoding import Encoding
from e2e.recognizers.neural.heads.attention import MOST_TOKENS_A_SECOND, AttentionHead, Heard
from e2e.recognizers.neural.heads.base import Guidance
from e2e.search.attention.beam import Choices
from e2e.search.attention.scorers import Scorer, Shortlist
from e2e.search.attention.written import WrittenScorer, WrittenText, foreign_tokens
from lm.support.errors import InputError, nearest

_SHORTLIST = 32
# OpenAI's test for words that were invented over noise.
_NO_SPEECH, _SURE_TOKEN = 0.6, -1.0


class WhisperHead(AttentionHead):
    layers: WhisperDecoder
    beam, lm_weight, slow_search = 5, 0.15, True
    repays_lm, ctc_weights, end_lag, patience = True, (0.0, 0.15, 0.9), 2.5, 1.0

    def outputs(self, memory: Tensor, frames: Tensor) -> list[Heard]:
        decoder, codes = self.layers, list(self.layers.languages)
        opening = decoder.opening(memory, valid_mask(frames, memory.shape[1])).cpu()
        likeliest = opening[:, list(decoder.languages.values())].argmax(1).tolist()
        no_speech = (
            [0.0] * len(memory) if decoder.no_speech is None else opening[:, decoder.no_speech].tolist()
        )
        return [
            Heard(row[:count, -decoder.width :].clone(), codes[best], silence)
            for row, count, best, silence in zip(memory, frames.tolist(), likeliest, no_speech, strict=True)
        ]

    def search(self, encodings: Sequence[Encoding], guidance: Guidance) -> list[list[Hypothesis]]:
        lists = super().search(encodings, guidance)
        return [
            [Hypothesis("")] if self._is_invented(encoding, found[0], guidance) else found
            for encoding, found in zip(encodings, lists, strict=True)
        ]

    def check_language(self, language: str) -> None:
        if language not in (known := self.layers.languages):
            raise InputError(
                f"--language {language}: this model has no such language.{nearest(language, known)} "
                f"It has {', '.join(sorted(known))}."
            )

    def _is_invented(self, encoding: Encoding, best: Hypothesis, guidance: Guidance) -> bool:
        weight = guidance.settings.term_weights()[self.role]
        is_unsure = best.parts.get(self.role, 0.0) < weight * _SURE_TOKEN * (len(best.tokens) + 1)
        return is_unsure and encoding.outputs[self.role].no_speech > _NO_SPEECH

    def _start(self, language: str | None) -> int:
        return self.layers.languages[language or "en"]

    def _limit(self, encoding: Encoding, is_helped: bool) -> int:
        return min(self.layers.most_tokens, math.ceil(MOST_TOKENS_A_SECOND * encoding.seconds))

    def _decoder_scorer(
        self, batch: Sequence[Encoding], languages: Sequence[str | None], guidance: Guidance
    ) -> tuple[Scorer, Choices]:
        barred: Sequence[int] = ()
        if guidance.ngram and guidance.settings.closed_vocabulary:  # they would crowd out those that fit
            barred = foreign_tokens(
                self.vocabulary, guidance.normalizer, guidance.ngram, guidance.settings.hotwords
            )
        shortlist = Shortlist(*self._beginning(batch, languages), max(_SHORTLIST, 2 * guidance.beam), barred)
        return shortlist, shortlist.choices

    def _text(self, guidance: Guidance) -> WrittenText:
        return WrittenText(
            self.vocabulary.spellings, guidance.normalizer, guidance.ngram, **guidance.text_options
        )

    def _text_scorer(
        self,
        text: WrittenText,
        choices: Callable[[], Tensor],
        languages: Sequence[str | None],
        guidance: Guidance,
    ) -> Scorer:
        return WrittenScorer(text, choices, languages)

    def _text_parts(
        self, text: WrittenText, tokens: Sequence[int], language: str | None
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
