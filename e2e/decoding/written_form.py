"""Label-synchronous search for pretrained decoders, which write capitals, punctuation and numerals."""

from collections.abc import Mapping, Sequence

from e2e.decoding.attention import AttentionDecoding, BeamPruning
from e2e.decoding.base import Decoding, DecodingDefaults, SearchContext
from e2e.decoding.encoding import Encoding
from e2e.search.attention.beam import Choices
from e2e.search.attention.normalizing_fusion import (
    NormalizingFusion,
    NormalizingLmScorer,
    out_of_vocabulary_tokens,
)
from e2e.search.attention.scorers import Scorer, TopKDecoderScorer

_MIN_CANDIDATES = 32  # the decoder's best tokens that the other scorers look at, for each beam


class WrittenFormDecoding(AttentionDecoding):
    """A search over each step's best tokens, whose text is normalised before an LM or hotwords score it."""

    defaults = DecodingDefaults(
        beam=5, lm_weight=0.15, ctc_weight=0.15, ctc_weight_range=(0.0, 0.9), compensates_lm=True
    )
    pruning = BeamPruning(end_margin=4.0, end_lag=2.5, stop_margin=1.0, recombination_order=0)
    has_slow_search = True
    has_internal_lm = False

    def may_have_run_away(self, text: str, encoding: Encoding, context: SearchContext) -> bool:
        """The greedy search is slow, so it is run only for a text that looks wrong."""
        return Decoding.may_have_run_away(self, text, encoding, context)

    def _suppressed_tokens(self) -> tuple[Sequence[int], Sequence[int]]:
        """Return the tokens that the search never writes, and those that it does not begin with."""
        spellings = self.vocabulary.spellings
        return [
            token for token, text in enumerate(spellings) if not text and token != self.vocabulary.end
        ], ()

    def _prompt(self, language: str | None) -> list[int]:
        return [self.backend.metadata["start"]]

    def _decoder_scorer(
        self, batch: Sequence[Encoding], languages: Sequence[str | None], context: SearchContext
    ) -> tuple[Scorer, Choices]:
        barred: Sequence[int] = ()
        # Tokens that no word of a closed vocabulary contains would crowd the others out of the candidates.
        if context.ngram and context.settings.closed_vocabulary:
            barred = out_of_vocabulary_tokens(
                self.vocabulary, context.normalizer, context.ngram, context.settings.hotwords
            )
        candidates = TopKDecoderScorer(
            self._stepper(batch),
            self._prompts(languages),
            self.vocabulary.end,
            max(_MIN_CANDIDATES, 2 * context.beam),
            *self._suppressed_tokens(),
            barred,
        )
        return candidates, candidates.choices

    def _fusion(self, context: SearchContext) -> NormalizingFusion:
        options = context.fusion_options | {"hotword_scales": self._hotword_scales(context.settings.hotwords)}
        return NormalizingFusion(self.vocabulary.spellings, context.normalizer, context.ngram, **options)

    def _hotword_scales(self, phrases: tuple[str, ...]) -> tuple[float, ...]:
        """Return the multiple of the hotword weight that each phrase gets."""
        return (1.0,) * len(phrases)

    def _fusion_scorer(
        self,
        fusion: NormalizingFusion,
        choices: Choices,
        languages: Sequence[str | None],
        context: SearchContext,
    ) -> Scorer:
        return NormalizingLmScorer(fusion, choices, languages)

    def _fusion_parts(
        self, fusion: NormalizingFusion, tokens: Sequence[int], language: str | None
    ) -> Mapping[str, float]:
        return fusion.parts(tokens, language)
