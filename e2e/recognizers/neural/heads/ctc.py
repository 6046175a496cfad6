"""Connectionist temporal classification."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from e2e.data.vocabulary import Vocabulary
from e2e.frontend.padding import pad, valid_mask
from e2e.hypothesis import Hypothesis, Word
from e2e.models.heads.ctc_loss import ctc_loss
from e2e.models.objective import Objective
from e2e.models.parts import FrameClassifier
from e2e.recognizers.base import AlignmentMap
from e2e.recognizers.neural.encoding import Encoding
from e2e.recognizers.neural.heads.base import Guidance, Lesson
from e2e.recognizers.neural.heads.framewise import FramewiseHead
from e2e.search import CtcBeamSearch
from e2e.search.alignment import align_words, occupancy
from e2e.search.attention.ctc_prefix import CtcPrefixScorer
from e2e.search.attention.scorers import Scorer
from e2e.search.attention.spelled import SpelledScorer
from e2e.search.greedy import greedy_tokens


class CtcHead(FramewiseHead):
    """A clip's output is its log-probabilities, [frames, tokens]."""

    layers: FrameClassifier
    role, title, beam = "ctc", "trained CTC head", 32

    def losses(self, lesson: Lesson, objective: Objective) -> tuple[Tensor, Tensor]:
        """Transcripts that do not fit are left out; the training module counts and names them."""
        log_probs, frames = self.layers(lesson.memory, lesson.frames)
        fits, tokens = fits_ctc(frames, lesson.tokens, lesson.counts), lesson.tokens
        if blank := self.vocabulary.blank:  # the loss takes token 0 for the blank
            log_probs, tokens = log_probs.roll(-blank, -1), (tokens - blank) % log_probs.shape[-1]
        return fits * ctc_loss(log_probs, frames, tokens, lesson.counts * fits), fits

    def outputs(self, memory: Tensor, frames: Tensor) -> list[np.ndarray]:
        log_probs, frames = self.layers(memory, frames)
        return [row[:count] for row, count in zip(log_probs.cpu().numpy(), frames.tolist(), strict=True)]

    def prefix_search(self, guidance: Guidance) -> CtcBeamSearch:
        return CtcBeamSearch(**self._search_options(guidance))

    def search(self, encodings: Sequence[Encoding], guidance: Guidance) -> list[list[Hypothesis]]:
        if guidance.settings.search == "greedy":
            return [[self._greedy(encoding.outputs[self.role])] for encoding in encodings]
        return super().search(encodings, guidance)

    def texts(self, encodings: Sequence[Encoding], guidance: Guidance) -> list[str]:
        if guidance.settings.search == "greedy":
            return [best.text for (best,) in self.search(encodings, guidance)]
        return super().texts(encodings, guidance)

    def scorer(
        self,
        batch: Sequence[Encoding],
        vocabulary: Vocabulary,
        choices: Callable[[], Tensor],
        guidance: Guidance,
    ) -> Scorer:
        outputs = [encoding.outputs[self.role] for encoding in batch]
        if vocabulary is not self.vocabulary:
            return SpelledScorer(outputs, self.vocabulary, vocabulary, choices)
        return CtcPrefixScorer(*pad(outputs), self.vocabulary.blank)

    def log_probs(
        self, encoding: Encoding, sentences: Sequence[Sequence[int]], language: str | None
    ) -> list[float]:
        log_probs = torch.from_numpy(encoding.outputs[self.role])[:, None].expand(-1, len(sentences), -1)
        tokens, counts = pad([torch.tensor(sentence, dtype=torch.long) for sentence in sentences])
        frames = torch.full_like(counts, len(log_probs))
        losses = torch.nn.functional.ctc_loss(
            log_probs, tokens, frames, counts, self.vocabulary.blank, "none"
        )
        return (-losses).tolist()

    def words(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> tuple[Word, ...]:
        vocabulary = self.vocabulary
        return align_words(
            encoding.outputs[self.role], tokens, vocabulary.pieces, vocabulary.blank, self._step
        )

    def picture(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> AlignmentMap:
        weights = occupancy(encoding.outputs[self.role], tokens, self.vocabulary.blank)
        return AlignmentMap("CTC", weights, self._names(tokens))

    @property
    def _step(self) -> float:
        return self.frame_seconds * self.layers.subsampling

    def _greedy(self, log_probs: np.ndarray) -> Hypothesis:
        tokens, score = greedy_tokens(log_probs, self.vocabulary.blank), float(log_probs.max(axis=1).sum())
        return Hypothesis(self.vocabulary.decode(tokens), score, {self.role: score}, tokens=tuple(tokens))


def fits_ctc(frames: Tensor, tokens: Tensor, counts: Tensor) -> Tensor:
    """[batch]: CTC needs a frame for each token, and a blank between equal neighbours."""
    repeats = (tokens[:, 1:] == tokens[:, :-1]) & valid_mask(counts, tokens.shape[1])[:, 1:]
    return counts + repeats.sum(1) <= frames
