"""N-grams that a model estimates for its own use, of transcripts or of spellings."""

import logging
from collections.abc import Iterable, Sequence

from lm.ngram import kneser_ney
from lm.ngram.model import NgramModel


def quiet_ngram(sentences: Iterable[Sequence[str]], order: int) -> NgramModel:
    """Without the notice about fallback discounts, which are usual for such data and need no action."""

    def quiet(_: logging.LogRecord) -> bool:
        return False

    kneser_ney.log.addFilter(quiet)
    try:
        return NgramModel.estimate(sentences, order)
    finally:
        kneser_ney.log.removeFilter(quiet)
