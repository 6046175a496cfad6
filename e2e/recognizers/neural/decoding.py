"""The searches of a neural model, each from encodings to n-best lists, and the rescoring of those lists."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from e2e.data.tokenizer import BLANK, Tokenizer
from e2e.frontend.padding import pad
from e2e.hypothesis import Hypothesis
from e2e.models.network import Network
from e2e.recognizers.neural.encoding import Encoding, force, memories
from e2e.search import CtcBeamSearch
from e2e.search.attention.beam import BeamSearch
from e2e.search.attention.ctc_prefix import CtcPrefixScorer
from e2e.search.attention.scorers import DecoderScorer, NeuralLmScorer, Scorer, TextScorer
from e2e.search.fusion import Fusion
from e2e.search.greedy import greedy_tokens
from e2e.search.settings import SearchSettings
from lm.neural.model import NeuralModel
from lm.ngram.model import NgramModel

_MOST_TOKENS_A_SECOND = 30
_END_MARGIN = 4.0
_PATIENCE = 6.0
_MOST_BEAMS = 4096  # of a batch, whatever its size, to bound memory


@dataclass(frozen=True)
class Decoding:
    """A network, its language models and resolved settings."""

    network: Network
    tokenizer: Tokenizer
    settings: SearchSettings
    ngram: NgramModel | None = None
    neural: NeuralModel | None = None

    def nbest(self, encodings: Sequence[Encoding]) -> list[list[Hypothesis]]:
        settings = self.settings
        if settings.search == "greedy" and self.network.ctc:
            return [[self._greedy(encoding)] for encoding in encodings]
        search = self._ctc if settings.search == "ctc" else self._attention
        if not settings.rescore:
            return search(encodings, self.neural, settings.nbest)
        lists = search(encodings, None, max(self._beam, settings.nbest))
        return [self._rescored(*pair)[: settings.nbest] for pair in zip(encodings, lists, strict=True)]

    def texts(self, encodings: Sequence[Encoding]) -> list[str]:
        if self.settings.search == "ctc" and not self.settings.rescore:
            search = self._ctc_search(self.neural, 1)
            return search.decode_texts([encoding.ctc for encoding in encodings], self._threads)
        return [best.text for best, *_ in self.nbest(encodings)]

    @property
    def _beam(self) -> int:
        return self.settings.beam or 1

    @property
    def _threads(self) -> int:
        return self.settings.threads or torch.get_num_threads()

    @property
    def _neural_term(self) -> tuple[str, float]:
        """The neural LM's name among a score's parts, and its weight."""
        if self.settings.neural_lm:
            return "neural_lm", self.settings.neural_lm_weight or 0.0
        return "lm", self.settings.lm_weight or 0.0

    @property
    def _text_options(self) -> dict[str, Any]:
        names = ("unknown_penalty", "closed_vocabulary", "hotwords", "hotword_weight")
        weights = {
            "lm_weight": self.settings.lm_weight or 0.0,
            "length_bonus": self.settings.length_bonus or 0.0,
        }
        return weights | {name: getattr(self.settings, name) for name in names}

    def _greedy(self, encoding: Encoding) -> Hypothesis:
        tokens, score = greedy_tokens(encoding.ctc, BLANK), float(encoding.ctc.max(axis=1).sum())
        return Hypothesis(self.tokenizer.decode(tokens), score, {"ctc": score}, tokens=tuple(tokens))

    def _ctc_search(self, neural: NeuralModel | None, nbest: int) -> CtcBeamSearch:
        alone = not self.settings.neural_lm
        return CtcBeamSearch(
            self.tokenizer.pieces,
            BLANK,
            lm=self.ngram or (neural if alone else None),
            neural_lm=None if alone else neural,
            neural_lm_weight=self._neural_term[1],
            beam=self._beam,
            nbest=nbest,
            frame_seconds=self.network.frame_seconds,
            **self._text_options,
        )

    def _ctc(
        self, encodings: Sequence[Encoding], neural: NeuralModel | None, nbest: int
    ) -> list[list[Hypothesis]]:
        found = self._ctc_search(neural, nbest).decode_batch([each.ctc for each in encodings], self._threads)
        return [list(best.nbest or [best]) for best in found]

    def _attention(
        self, encodings: Sequence[Encoding], neural: NeuralModel | None, nbest: int
    ) -> list[list[Hypothesis]]:
        settings = self.settings
        steered = self.ngram or settings.length_bonus or settings.hotwords or settings.closed_vocabulary
        fusion = Fusion(self.tokenizer.pieces, BLANK, self.ngram, **self._text_options) if steered else None
        rewards = max(0.0, settings.length_bonus or 0.0) + settings.hotword_weight * bool(settings.hotwords)
        search = BeamSearch(
            self._beam,
            nbest,
            patience=_PATIENCE + rewards if rewards else 0.0,
            end_margin=0.0
            if settings.search == "greedy"
            else torch.inf
            if settings.ctc_weight
            else _END_MARGIN,
        )
        tokens_a_frame = (
            1 if settings.ctc_weight else max(1, _MOST_TOKENS_A_SECOND * self.network.frame_seconds)
        )
        size = max(1, min(settings.batch_size, _MOST_BEAMS // self._beam))
        lists = []
        for start in range(0, len(encodings), size):
            batch = encodings[start : start + size]
            limits = torch.tensor([int(encoding.frames * tokens_a_frame) for encoding in batch])
            lists += search(self._scorers(batch, neural, fusion), limits, len(self.tokenizer))
        return [[self._spelled(each, fusion) for each in found] or [Hypothesis("")] for found in lists]

    def _scorers(
        self, batch: Sequence[Encoding], neural: NeuralModel | None, fusion: Fusion | None
    ) -> dict[str, tuple[float, Scorer]]:
        scorers: dict[str, tuple[float, Scorer]] = {}
        ctc_weight, (lm_name, lm_weight) = self.settings.ctc_weight or 0.0, self._neural_term
        if self.network.decoder and ctc_weight < 1:
            scorers["attention"] = 1 - ctc_weight, DecoderScorer(self.network.decoder, *memories(batch))
        if ctc_weight:
            scorers["ctc"] = ctc_weight, CtcPrefixScorer(*pad([encoding.ctc for encoding in batch]))
        if neural and lm_weight:
            scorers[lm_name] = lm_weight, NeuralLmScorer(neural)
        if fusion:
            scorers["text"] = 1.0, TextScorer(fusion, shortlist=max(64, 2 * self._beam))
        return scorers

    def _spelled(self, hypothesis: Hypothesis, fusion: Fusion | None) -> Hypothesis:
        parts = {name: part for name, part in hypothesis.parts.items() if name != "text"}
        if fusion:
            parts = fusion.parts(hypothesis.tokens) | parts
        return _with_parts(replace(hypothesis, text=self.tokenizer.decode(hypothesis.tokens)), parts)

    def _rescored(self, encoding: Encoding, hypotheses: list[Hypothesis]) -> list[Hypothesis]:
        sentences = [hypothesis.tokens for hypothesis in hypotheses]
        parts = [dict(hypothesis.parts) for hypothesis in hypotheses]
        if self.network.decoder and self.settings.search == "ctc":
            share = self.settings.ctc_weight or 0.0
            scores = force(self.network.decoder, encoding, sentences)[0].sum(1).tolist()
            for terms, score in zip(parts, scores, strict=True):
                terms.update(ctc=share * terms["ctc"], attention=(1 - share) * score)
        name, weight = self._neural_term
        if self.neural and weight:
            for terms, score in zip(parts, self.neural.sentence_scores(sentences), strict=True):
                terms[name] = weight * score
        return sorted(map(_with_parts, hypotheses, parts), key=lambda hypothesis: -hypothesis.score)


def _with_parts(hypothesis: Hypothesis, parts: dict[str, float]) -> Hypothesis:
    return replace(hypothesis, score=sum(parts.values()), parts=parts)
