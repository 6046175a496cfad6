"""A decoder that attends to the audio, and writes a token at a time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from e2e.frontend.padding import pad, valid_mask
from e2e.hypothesis import Hypothesis, Word
from e2e.models.objective import Objective
from e2e.models.parts import Decoder
from e2e.recognizers.base import AlignmentMap
from e2e.recognizers.neural.encoding import Encoding
from e2e.recognizers.neural.heads.base import Guidance, Head, Lesson, with_parts
from e2e.recognizers.neural.timing import attended_words
from e2e.search.attention.beam import BeamSearch, Choices
from e2e.search.attention.scorers import DecoderScorer, NeuralLmScorer, Scorer, TextScorer
from e2e.search.fusion import Fusion

MOST_TOKENS_A_SECOND = 30
_END_MARGIN = 4.0
_MOST_BEAMS = 4096  # of a batch, whatever its size, to bound memory
_MOST_LOGITS = 1 << 24  # of one forced pass


@dataclass(frozen=True)
class Heard:
    """A clip's output: the encoder's [frames, size], and what the decoder can tell before it writes."""

    memory: Tensor
    language: str | None = None
    no_speech: float = 0.0

    @property
    def nbytes(self) -> int:
        return self.memory.nbytes


class AttentionHead(Head):
    layers: Decoder
    role, title, beam = "attention", "attention decoder", 10
    end_lag: ClassVar[float] = torch.inf
    patience: ClassVar[float] = 6.0

    def losses(self, lesson: Lesson, objective: Objective) -> tuple[Tensor, Tensor]:
        decoder, (memory, frames, tokens, counts, progress, language) = self.layers, lesson
        valid = valid_mask(frames, memory.shape[1])
        previous, targets = self._teacher_forcing(tokens, counts, language)
        if decoder.training and objective.scheduled_sampling:
            with torch.no_grad():
                logits = decoder(memory, valid, previous)[0][:, :-1].float().nan_to_num()
                guesses = (logits - torch.empty_like(logits).exponential_().log()).argmax(-1)
                swapped = (
                    torch.rand(guesses.shape, device=guesses.device) < objective.scheduled_sampling * progress
                )
                previous[:, 1:] = torch.where(swapped, guesses, tokens)
        logits, weights = decoder(memory, valid, previous)
        losses = functional.cross_entropy(
            logits.float().flatten(0, 1),
            targets.flatten(),
            reduction="none",
            label_smoothing=objective.label_smoothing,
        ).view_as(targets)
        if decoder.training and objective.guided_attention:
            weight = objective.guided_attention * max(0.0, 1 - 2 * progress)
            losses = losses + weight * _off_diagonal(weights, frames, counts + 1)
        return (losses * valid_mask(counts + 1, targets.shape[1])).sum(1), counts >= 0

    def outputs(self, memory: Tensor, frames: Tensor) -> list[Heard]:
        return [Heard(row[:count].clone()) for row, count in zip(memory, frames.tolist(), strict=True)]

    def search(self, encodings: Sequence[Encoding], guidance: Guidance) -> list[list[Hypothesis]]:
        settings, weights = guidance.settings, guidance.settings.term_weights()
        helpers = {role: head for role, head in guidance.heads.items() if head is not self and weights[role]}
        is_steered = (
            guidance.ngram or settings.length_bonus or settings.hotwords or settings.closed_vocabulary
        )
        text = self._text(guidance) if is_steered else None
        rewards = max(0.0, weights["length"]) + settings.hotword_weight * bool(settings.hotwords)
        search = BeamSearch(
            guidance.beam,
            settings.nbest,
            patience=self.patience + rewards if rewards else 0.0,
            end_margin=0.0 if settings.search == "greedy" else torch.inf if helpers else _END_MARGIN,
            end_lag=torch.inf if helpers else self.end_lag,
        )
        size = max(1, min(settings.batch_size, _MOST_BEAMS // guidance.beam))
        lists = []
        for start in range(0, len(encodings), size):
            batch = encodings[start : start + size]
            languages = [self._language(encoding, settings.language) for encoding in batch]
            decoder, choices = self._decoder_scorer(batch, languages, guidance)
            scorers: dict[str, tuple[float, Scorer]] = (
                {self.role: (weights[self.role], decoder)} if decoder else {}
            )
            for role, head in helpers.items():
                scorers[role] = weights[role], head.scorer(batch, self.vocabulary, choices, guidance)
            if guidance.neural and weights[guidance.neural_part]:
                scorers[guidance.neural_part] = weights[guidance.neural_part], NeuralLmScorer(guidance.neural)
            if text:
                scorers["text"] = 1.0, self._text_scorer(text, choices, languages, guidance)
            limits = torch.tensor([self._limit(encoding, bool(helpers)) for encoding in batch])
            for found, language in zip(search(scorers, limits, choices), languages, strict=True):
                lists.append([self._spelled(each, text, language) for each in found] or [Hypothesis("")])
        return lists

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
        spellings = [self.vocabulary.spellings[token] for token in tokens]
        return attended_words(spellings, log_probs[0], weights[0], self.frame_seconds)

    def picture(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> AlignmentMap:
        weights = self._force(encoding, [tokens], language)[1][0, :-1]
        return AlignmentMap("attention", weights / weights.max(axis=1, keepdims=True), self._names(tokens))

    def _start(self, language: str | None) -> int:
        return self.vocabulary.end

    def _language(self, encoding: Encoding, given: str | None) -> str | None:
        return given or encoding.outputs[self.role].language

    def _limit(self, encoding: Encoding, is_helped: bool) -> int:
        """The most tokens that the clip can hold."""
        a_frame = 1 if is_helped else max(1, MOST_TOKENS_A_SECOND * self.frame_seconds)
        return int(len(encoding.outputs[self.role].memory) * a_frame)

    def _decoder_scorer(
        self, batch: Sequence[Encoding], languages: Sequence[str | None], guidance: Guidance
    ) -> tuple[Scorer | None, Choices]:
        """None where the decoder has no weight."""
        if not guidance.settings.term_weights()[self.role]:
            return None, lambda: self._writable
        return DecoderScorer(*self._beginning(batch, languages)), lambda: self._writable

    def _beginning(
        self, batch: Sequence[Encoding], languages: Sequence[str | None]
    ) -> tuple[Any, Tensor, int]:
        memory, valid = self._memories(batch)
        starts = torch.tensor([self._start(language) for language in languages], device=memory.device)
        return self.layers.stepper(memory, valid), starts, self.vocabulary.end

    @cached_property
    def _writable(self) -> Tensor:
        return torch.tensor([token if text else -1 for token, text in enumerate(self.vocabulary.spellings)])

    def _text(self, guidance: Guidance) -> Any:
        """What scores the text of hypotheses."""
        return Fusion(self.vocabulary.pieces, self.vocabulary.blank, guidance.ngram, **guidance.text_options)

    def _text_scorer(
        self, text: Any, choices: Callable[[], Tensor], languages: Sequence[str | None], guidance: Guidance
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

    def _memories(self, encodings: Sequence[Encoding]) -> tuple[Tensor, Tensor]:
        """The padded memory [batch, frames, size] and its mask."""
        memory, frames = pad([encoding.outputs[self.role].memory for encoding in encodings])
        return memory, valid_mask(frames, memory.shape[1])

    def _teacher_forcing(self, tokens: Tensor, counts: Tensor, language: str | None) -> tuple[Tensor, Tensor]:
        """What the decoder reads and what it should predict, both [batch, tokens + 1]."""
        targets = functional.pad(tokens, (0, 1)).scatter(1, counts[:, None], self.vocabulary.end)
        return functional.pad(tokens, (1, 0), value=self._start(language)), targets

    def _force(
        self, encoding: Encoding, sentences: Sequence[Sequence[int]], language: str | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Make the decoder write each of `sentences` and its end.

        Returns each token's log-probability [sentences, longest + 1], zero past the end, and its attention
        weights [sentences, longest + 1, frames].
        """
        memory, valid = self._memories([encoding] * len(sentences))
        tokens, counts = pad(
            [torch.tensor(each, dtype=torch.long, device=memory.device) for each in sentences]
        )
        previous, targets = self._teacher_forcing(tokens, counts, self._language(encoding, language))
        logits, weights = self.layers(memory, valid, previous)
        log_probs = logits.float().log_softmax(-1).gather(-1, targets[..., None]).squeeze(-1)
        return (
            log_probs * valid_mask(counts + 1, targets.shape[1])
        ).cpu().numpy(), weights.float().cpu().numpy()


def _off_diagonal(weights: Tensor, frames: Tensor, counts: Tensor) -> Tensor:
    """[batch, tokens]: how much attention falls far from where an even speaking rate would put it."""
    _, most_tokens, most_frames = weights.shape
    text = (torch.arange(most_tokens, device=weights.device) + 0.5) / counts[:, None]
    time = (torch.arange(most_frames, device=weights.device) + 0.5) / frames[:, None]
    distance = text[:, :, None] - time[:, None, :]
    return (weights * (1 - (-0.5 * (distance / 0.2) ** 2).exp())).sum(-1)
