"""The perplexity of a language model on a text."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from lm.model import LanguageModel
from lm.support.errors import InputError

_MAX_EXPONENT = 700  # exp of this is near the largest float


@dataclass(frozen=True)
class Perplexity:
    """The perplexities and counts of one text under one LM."""

    perplexity: float
    perplexity_known: float
    """The perplexity without the out-of-vocabulary (OOV) units."""
    perplexity_per_word: float
    """Normalised by words and sentence ends, so that models with different tokenizers can be compared."""
    oov: int
    tokens: int
    """The number of units, plus one ``</s>`` for each sentence."""
    sentences: int
    seen: int
    """The number of sentences that seem to have been in the model's training text."""


def measure(model: LanguageModel, sentences: Iterable[str]) -> Perplexity:
    """Return the perplexity, exp(-mean log P), of normalised `sentences`, as KenLM's ``query`` does."""
    log_prob = known_log_prob = 0.0
    oov = tokens = words = sentence_count = seen = 0
    for sentence in sentences:
        units = model.units.split(sentence)
        scores = model.unit_scores(units)
        is_known = [*(unit in model for unit in units), True]
        log_prob += sum(scores)
        known_log_prob += sum(
            score for score, in_vocabulary in zip(scores, is_known, strict=True) if in_vocabulary
        )
        oov += is_known.count(False)
        tokens += len(scores)
        words += len(sentence.split())
        sentence_count += 1
        seen += model.has_seen(units)
    if not sentence_count:
        raise InputError("There are no sentences to measure perplexity on.")
    per_word = _perplexity(log_prob, words + sentence_count)
    return Perplexity(
        _perplexity(log_prob, tokens),
        _perplexity(known_log_prob, tokens - oov),
        per_word,
        oov,
        tokens,
        sentence_count,
        seen,
    )


def _perplexity(log_prob: float, tokens: int) -> float:
    """Return exp(-log_prob / tokens), capped because JSON has no infinity."""
    return math.exp(min(-log_prob / tokens, _MAX_EXPONENT))
