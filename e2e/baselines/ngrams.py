"""The n-grams that the baselines estimate for themselves, over transcripts or over graphones."""

import logging
from collections.abc import Iterable, Sequence

from lm.ngram import kneser_ney
from lm.ngram.model import NgramModel


def estimate_ngram_quietly(sentences: Iterable[Sequence[str]], order: int) -> NgramModel:
    """Estimate a Kneser-Ney n-gram without warning of fallback discounts, which are usual for such data."""

    def drop_record(_: logging.LogRecord) -> bool:
        return False

    kneser_ney.log.addFilter(drop_record)
    try:
        return NgramModel.estimate(sentences, order)
    finally:
        kneser_ney.log.removeFilter(drop_record)
