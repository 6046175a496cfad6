"""What heads have in common whose search goes a frame at a time, and so can go live."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from e2e.decoding.base import Head, SearchContext
from e2e.decoding.encoding import Encoding
from e2e.hypothesis import Hypothesis
from e2e.search.prefixes.search import PrefixSearch


class FramewiseHead(Head):
    """A clip's output is an array with a row for each frame. No other head has a say in its search."""

    @abstractmethod
    def prefix_search(self, guidance: SearchContext) -> PrefixSearch: ...

    def search(self, encodings: Sequence[Encoding], guidance: SearchContext) -> list[list[Hypothesis]]:
        outputs = [encoding.outputs[self.role] for encoding in encodings]
        found = self.prefix_search(guidance).decode_batch(outputs, guidance.threads)
        return [list(best.nbest or [best]) for best in found]

    def texts(self, encodings: Sequence[Encoding], guidance: SearchContext) -> list[str]:
        outputs = [encoding.outputs[self.role] for encoding in encodings]
        alone = replace(guidance, settings=guidance.settings.updated(nbest=1))
        return self.prefix_search(alone).decode_texts(outputs, guidance.threads)

    @property
    def _step(self) -> float:
        """Seconds from one row of an output to the next."""
        return self.frame_seconds

    def _search_options(self, guidance: SearchContext) -> dict[str, Any]:
        alone = guidance.neural_part == "lm"
        return guidance.text_options | {
            "labels": self.vocabulary.pieces,
            "blank": self.vocabulary.blank,
            "lm": guidance.ngram or (guidance.neural if alone else None),
            "neural_lm": None if alone else guidance.neural,
            "neural_lm_weight": guidance.settings.term_weights()[guidance.neural_part],
            "beam": guidance.beam,
            "nbest": guidance.settings.nbest,
            "frame_seconds": self._step,
        }
