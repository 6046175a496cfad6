"""Decoding an attention decoder by label-synchronous beam search, jointly with CTC where there is one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from e2e.decoding.alignment_map import AlignmentMap
from e2e.decoding.base import Decoding, DecodingDefaults, SearchContext, with_parts
from e2e.decoding.encoding import Encoding
from e2e.decoding.word_times import words_from_attention
from e2e.hypothesis import Hypothesis, Word
from e2e.search.attention.beam import BeamSearch, Choices
from e2e.search.attention.scorers import DecoderScorer, FusionScorer, InternalLmScorer, NeuralLmScorer, Scorer
from e2e.search.attention.stepping import AttentionDecoder, CandidateStepper, Memory, padded
from e2e.search.attention.trace import SearchTrace
from e2e.search.fusion import Fusion
from e2e.search.loops import has_looped, without_loops

MAX_TOKENS_PER_SECOND = 30
_MAX_BEAMS_PER_BATCH = 4096  # bounds the memory, whatever --batch-size says
_MAX_LOGITS_PER_PASS = 1 << 24  # of one teacher-forced pass
_LOOP_STOP_MARGIN = 1.25  # times the clip's length, so that every beam of a stopped search counts as looped


@dataclass(frozen=True)
class BeamPruning:
    """When the beam search lets a hypothesis end, and when it stops. `BeamSearch` explains each field."""

    end_margin: float
    end_lag: float
    stop_margin: float
    recombination_order: int
    threshold: float = np.inf
    max_recombination_offset: int = 0


@dataclass
class EncoderOutput:
    """An attention decoder's input for one clip."""

    memory: Memory
    """The encoder's output, [frames, size]."""
    language: str | None = None
    """The language that the decoder detects, if it can."""
    language_probabilities: dict[str, float] | None = None
    no_speech_prob: float = 0.0
    greedy_spellings: dict[tuple[str | None, ...], list[bytes]] = field(default_factory=dict)
    """The greedy result by language, task and prompt. It is kept, since tuning searches a clip many times."""
    trace: SearchTrace | None = None
    """What the latest search computed, if its decoder records that."""

    @property
    def nbytes(self) -> int:
        return self.memory.nbytes


class AttentionDecoding(Decoding[EncoderOutput]):
    """The decoding of Listen, Attend and Spell (Chan et al., 2016) and of Transformer decoders."""

    defaults = DecodingDefaults(beam=10)
    has_internal_lm = True
    # With a wider end margin, an unlikely early end beats a long sentence.
    pruning: ClassVar = BeamPruning(end_margin=0.5, end_lag=np.inf, stop_margin=6.0, recombination_order=8)

    @cached_property
    def decoder(self) -> AttentionDecoder:
        return self.backend.attention_decoder()

    def prepare(self, rows: Sequence[Memory]) -> list[EncoderOutput]:
        return [EncoderOutput(memory) for memory in rows]

    def search(self, encodings: Sequence[Encoding], context: SearchContext) -> list[list[Hypothesis]]:
        if not encodings:
            return []
        settings = context.settings
        weights = settings.term_weights()
        joint_heads = self._joint_heads(context)
        scores_text = (
            context.ngram or settings.length_bonus or settings.hotwords or settings.closed_vocabulary
        )
        fusion = self._fusion(context) if scores_text else None
        search = self._make_search(context, is_joint=bool(joint_heads))
        batch_size = max(1, min(settings.runtime.batch_size, _MAX_BEAMS_PER_BATCH // context.beam))
        lists = []
        for start in range(0, len(encodings), batch_size):
            batch = encodings[start : start + batch_size]
            limits = np.array([self._max_tokens(encoding, context) for encoding in batch])
            languages = [self._language(encoding, settings.language) for encoding in batch]
            decoder, choices = self._decoder_scorer(batch, languages, context)
            scorers: dict[str, tuple[float, Scorer]] = {}
            if decoder:
                scorers[self.name] = weights[self.name], decoder
            for name, head in joint_heads.items():
                scorers[name] = weights[name], head.joint_scorer(batch, self.vocabulary, choices)
            if context.neural and (weight := weights[context.neural_lm_term]):
                scorers[context.neural_lm_term] = weight, NeuralLmScorer(context.neural)
            if context.internal_lm and weights["prior"]:
                scorers["prior"] = weights["prior"], InternalLmScorer(context.internal_lm)
            if fusion:
                scorers["text"] = 1.0, self._fusion_scorer(fusion, choices, languages, context)
            results = search(scorers, limits, choices, partial(self._has_looped, batch))
            for found, language in zip(results, languages, strict=True):
                lists.append([self._with_text(each, fusion, language) for each in found] or [Hypothesis("")])
        return lists

    def may_have_run_away(self, text: str, encoding: Encoding, context: SearchContext) -> bool:
        return True  # a small decoder also rambles, at the pace of speech and without repeating itself

    def greedy_spellings(self, encodings: Sequence[Encoding], context: SearchContext) -> list[list[bytes]]:
        """Return each clip's greedy result: a joint head's, which costs nothing, or the decoder's own."""
        if head := next(iter(self._joint_heads(context).values()), None):
            return [head.spellings(head.greedy_tokens(encoding)) for encoding in encodings]
        key = context.settings.language, context.settings.task, context.settings.prompt
        missing = [encoding for encoding in encodings if key not in self.output(encoding).greedy_spellings]
        for encoding, found in zip(missing, super().greedy_spellings(missing, context), strict=True):
            self.output(encoding).greedy_spellings[key] = found
        return [self.output(encoding).greedy_spellings[key] for encoding in encodings]

    def without_loops(
        self, nbest: list[Hypothesis], encoding: Encoding, context: SearchContext
    ) -> list[Hypothesis]:
        distinct: dict[tuple[int, ...], Hypothesis] = {}
        for each in nbest:
            never_ended = self._never_ended(each.tokens, encoding, context)
            kept = without_loops(self.spellings(each.tokens), encoding.seconds, never_ended)
            tokens = tuple(each.tokens[place] for place in kept)
            distinct.setdefault(tokens, replace(each, tokens=tokens, text=self.vocabulary.decode(tokens)))
        return list(distinct.values())

    def log_probs(
        self, encoding: Encoding, sentences: Sequence[Sequence[int]], language: str | None
    ) -> list[float]:
        size = max(1, _MAX_LOGITS_PER_PASS // (len(self.vocabulary) * (1 + max(map(len, sentences)))))
        scores: list[float] = []
        for start in range(0, len(sentences), size):
            log_probs, _ = self._teacher_force(encoding, sentences[start : start + size], language)
            scores += log_probs.sum(1).tolist()
        return scores

    def align(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> tuple[Word, ...]:
        trace = self.output(encoding).trace
        if recorded := trace and trace.recorded_scores(
            self._prompt(self._language(encoding, language)), tokens
        ):
            log_probs, weights = recorded[0], self._speech_weights(encoding, recorded[1])
        else:
            (log_probs,), (weights,) = self._teacher_force(encoding, [tokens], language)
        return words_from_attention(self.spellings(tokens), log_probs, weights, self.frame_seconds)

    def alignment_map(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> AlignmentMap:
        weights = self._teacher_force(encoding, [tokens], language)[1][0, :-1]
        scaled = weights / weights.max(axis=1, keepdims=True)
        return AlignmentMap("attention", scaled, self.token_labels(tokens))

    def _make_search(self, context: SearchContext, is_joint: bool) -> BeamSearch:
        pruning = self._pruning(context, is_joint)
        if is_joint:  # CTC's score already keeps a hypothesis from ending early
            pruning = replace(pruning, end_margin=np.inf, end_lag=np.inf)
        if context.settings.search == "greedy":
            pruning = replace(pruning, end_margin=0.0)
        bonus = context.max_bonus_per_token
        return BeamSearch(
            context.beam,
            context.settings.nbest,
            stop_margin=pruning.stop_margin + bonus if bonus else 0.0,
            end_margin=pruning.end_margin,
            end_lag=pruning.end_lag,
            recombination_order=pruning.recombination_order,
            threshold=pruning.threshold,
            max_recombination_offset=pruning.max_recombination_offset,
        )

    def _pruning(self, context: SearchContext, is_joint: bool) -> BeamPruning:
        return self.pruning

    def _joint_heads(self, context: SearchContext) -> dict[str, Decoding]:
        """Return the other heads that have a weight in this search."""
        weights = context.settings.term_weights()
        return {name: head for name, head in context.heads.items() if head is not self and weights[name]}

    def _has_looped(self, batch: Sequence[Encoding], number: int, tokens: Sequence[int]) -> bool:
        return has_looped(self.spellings(tokens), _LOOP_STOP_MARGIN * batch[number].seconds)

    def _never_ended(self, tokens: Sequence[int], encoding: Encoding, context: SearchContext) -> bool:
        """Whether the decoder was stopped at its limit. Tokens that CTC has accepted are no sign of that."""
        return not self._joint_heads(context) and len(tokens) >= self._max_tokens(encoding, context)

    def _prompt(self, language: str | None) -> list[int]:
        """Return the tokens that the decoder reads before the text."""
        return [self.vocabulary.end]

    def _language(self, encoding: Encoding, given: str | None) -> str | None:
        return given or self.output(encoding).language

    def _max_tokens(self, encoding: Encoding, context: SearchContext) -> int:
        """Return the most tokens that the clip can hold. CTC allows only one for each frame."""
        per_frame = 1 if self._joint_heads(context) else max(1, MAX_TOKENS_PER_SECOND * self.frame_seconds)
        return int(len(self.output(encoding).memory) * per_frame)

    def _decoder_scorer(
        self, batch: Sequence[Encoding], languages: Sequence[str | None], context: SearchContext
    ) -> tuple[Scorer | None, Choices]:
        """Return the decoder's scorer, or None if it has no weight, and the tokens that it scores."""
        if not context.settings.term_weights()[self.name]:
            return None, lambda: self._writable_tokens
        scorer = DecoderScorer(self._stepper(batch), self._prompts(languages), self.vocabulary.end)
        return scorer, lambda: self._writable_tokens

    def _stepper(self, batch: Sequence[Encoding]) -> CandidateStepper:
        outputs = list(map(self.output, batch))
        stepper = self.decoder.stepper([output.memory for output in outputs])
        for output, trace in zip(outputs, getattr(stepper, "traces", ()), strict=False):
            output.trace = trace
        return stepper

    def _prompts(self, languages: Sequence[str | None]) -> np.ndarray:
        return np.array(list(map(self._prompt, languages)), np.int64)

    @cached_property
    def _writable_tokens(self) -> np.ndarray:
        """Every token's id, with -1 in place of the special tokens, which write nothing."""
        return np.array([token if text else -1 for token, text in enumerate(self.vocabulary.spellings)])

    def _fusion(self, context: SearchContext) -> Any:
        """Return what scores a hypothesis's text: the n-gram, the length bonus and the hotwords."""
        return Fusion(self.vocabulary.pieces, self.vocabulary.blank, context.ngram, **context.fusion_options)

    def _fusion_scorer(
        self, fusion: Any, choices: Choices, languages: Sequence[str | None], context: SearchContext
    ) -> Scorer:
        return FusionScorer(fusion, shortlist=max(64, 2 * context.beam))

    def _fusion_parts(self, fusion: Any, tokens: Sequence[int], language: str | None) -> Mapping[str, float]:
        return fusion.parts(tokens)

    def _with_text(self, hypothesis: Hypothesis, fusion: Any, language: str | None) -> Hypothesis:
        """Add the text to a result of the search, and split its ``text`` score into the fusion's terms."""
        parts = {name: part for name, part in hypothesis.parts.items() if name != "text"}
        if fusion:
            parts = {**self._fusion_parts(fusion, hypothesis.tokens, language), **parts}
        text = self.vocabulary.decode(hypothesis.tokens)
        return with_parts(replace(hypothesis, text=text, language=language), parts)

    def _teacher_force(
        self, encoding: Encoding, sentences: Sequence[Sequence[int]], language: str | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Run the decoder with teacher forcing on each of `sentences` and its end token.

        Returns each token's log-probability [sentences, longest + 1], which is zero past the end, and its
        cross-attention weights [sentences, longest + 1, frames].
        """
        prompt = self._prompt(self._language(encoding, language))
        rows, valid = padded(
            [np.array([*prompt, *each, self.vocabulary.end], np.int64) for each in sentences]
        )
        log_probs, weights = self.decoder.teacher_force(self.output(encoding).memory, rows, len(prompt))
        return log_probs * valid[:, len(prompt) :], self._speech_weights(encoding, weights)

    def _speech_weights(self, encoding: Encoding, weights: np.ndarray) -> np.ndarray:
        """Return the attention `weights` [..., frames] without the frames in which no word can lie."""
        return weights
