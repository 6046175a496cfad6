"""What CTC and transducer decoding share: a frame-synchronous prefix beam search, which can also stream."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from e2e.decoding.base import Decoding, SearchContext
from e2e.decoding.encoding import Encoding
from e2e.hypothesis import Hypothesis
from e2e.search.prefixes.search import PrefixSearch


class FrameSynchronousDecoding(Decoding[np.ndarray]):
    """A decoding whose output for a clip has one row for each frame.

    An attention decoder takes no part in its search, and can only rescore its n-best lists.
    """

    @abstractmethod
    def prefix_search(self, context: SearchContext) -> PrefixSearch:
        """Return the beam search, set up with the context's settings and LMs."""

    @property
    def row_seconds(self) -> float:
        """The time from one row of a clip's output to the next."""
        return self.frame_seconds

    def prepare(self, rows: Sequence[np.ndarray]) -> list[np.ndarray]:
        return list(rows)

    def search_input(self, outputs: Mapping[str, np.ndarray], context: SearchContext) -> np.ndarray:
        """Return the frames that `prefix_search` takes, given each head's output for them."""
        return outputs[self.name]

    def search(self, encodings: Sequence[Encoding], context: SearchContext) -> list[list[Hypothesis]]:
        inputs = (self.search_input(encoding.outputs, context) for encoding in encodings)
        found = self.prefix_search(context).decode_batch(inputs, context.threads)
        return [list(best.nbest or [best]) for best in found]

    def best_texts(self, encodings: Sequence[Encoding], context: SearchContext) -> list[str]:
        """Return only the best text of each clip's `search`, which saves the forced alignment."""
        search = self.prefix_search(replace(context, settings=context.settings.updated(nbest=1)))
        inputs = (self.search_input(encoding.outputs, context) for encoding in encodings)
        return search.decode_texts(inputs, context.threads)

    def search_options(self, context: SearchContext) -> dict[str, Any]:
        """Return the keyword arguments that every `PrefixSearch` takes."""
        is_only_lm = context.neural_lm_term == "lm"
        return context.fusion_options | {
            "labels": self.vocabulary.pieces,
            "blank": self.vocabulary.blank,
            "lm": context.ngram or (context.neural if is_only_lm else None),
            "neural_lm": None if is_only_lm else context.neural,
            "neural_lm_weight": context.settings.term_weights()[context.neural_lm_term],
            "beam": context.beam,
            "nbest": context.settings.nbest,
            "frame_seconds": self.row_seconds,
        }
