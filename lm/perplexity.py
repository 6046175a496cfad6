"""How well a language model predicts a text."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from lm.model import LanguageModel
from lm.support.errors import InputError


@dataclass(frozen=True)
class Perplexity:
    perplexity: float
    perplexity_known: float
    """Without the unknown units."""
    perplexity_per_word: float
    """By words and sentence ends whatever the units, which compares models over different pieces."""
    oov: int
    tokens: int
    """Units, and one end for each sentence."""
    sentences: int
    seen: int
    """Sentences that seem to have been in the model's training text."""


def measure(model: LanguageModel, sentences: Iterable[str]) -> Perplexity:
    """exp(-mean log P) over normalised `sentences`, counted as KenLM's `query` does."""
    total = known = 0.0
    oov = tokens = words = count = seen = 0
    for sentence in sentences:
        units = model.units.split(sentence)
        scores = model.unit_scores(units)
        is_known = [*(unit in model for unit in units), True]
        total += sum(scores)
        known += sum(score for score, counts in zip(scores, is_known, strict=True) if counts)
        oov += is_known.count(False)
        tokens += len(scores)
        words += len(sentence.split())
        count += 1
        seen += model.has_seen(units)
    if not count:
        raise InputError("There are no sentences to measure perplexity on.")
    per_word = _perplexity(total, words + count)
    return Perplexity(
        _perplexity(total, tokens), _perplexity(known, tokens - oov), per_word, oov, tokens, count, seen
    )


def _perplexity(log_prob: float, tokens: int) -> float:
    """Capped near the largest float, since JSON has no infinity."""
    return math.exp(min(-log_prob / tokens, 700))
