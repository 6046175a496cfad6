"""First-pass shallow fusion with a neural LM in the prefix beam search.

The searches of several utterances run side by side. Each pauses when its prefixes need LM scores, so that one
call of the network serves them all.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from e2e.search.compatibility import check_language_model, match_pieces
from e2e.search.labels import Labels
from e2e.search.prefixes.beam import NONE, WANTED, Beam
from e2e.text.tokenizer import EOS
from lm.model import LanguageModel
from lm.ngram.model import NgramModel
from lm.support.errors import InputError

if TYPE_CHECKING:
    from lm.neural.model import NeuralModel

UTTERANCES_PER_GROUP = 32
MAX_NODES = 20_000
"""When the LM's cache holds more prefixes, it is rebuilt from those that the beams still need."""


class NeuralFusion:
    """A neural LM with its weight and the LM's piece for each label. `part` names its term of the score."""

    def __init__(self, model: LanguageModel, weight: float, labels: Labels, part: str) -> None:
        if isinstance(model, NgramModel):
            raise InputError("neural_lm is an n-gram. Give it as lm.")
        check_language_model(model, labels.written)
        self.model = cast("NeuralModel", model)
        self.weight = weight
        self.part = part
        matched = match_pieces(model.units.pieces, labels.written)
        self.pieces = np.array([EOS if piece is None else piece for piece in matched], np.int64)

    def parts(self, sequences: Sequence[np.ndarray]) -> list[dict[str, float]]:
        """Return the LM's weighted term for each whole token sequence."""
        scores = self.model.sentence_scores([self.pieces[tokens].tolist() for tokens in sequences])
        return [{self.part: self.weight * score} for score in scores]


class _Request(NamedTuple):
    """A prefix that the LM is to score: its parent's hash key, and its last token."""

    depth: int
    """How many of its ancestors the LM must score first."""
    parent_key: int
    token: int


class LmScores:
    """Supplies a neural LM's scores to the search kernels. This base class serves a search without one."""

    scores = np.empty((0, 0), np.float32)

    def run_searches(self, beams: Sequence[Beam], run_kernel: Callable[[int, np.ndarray], bool]) -> None:
        """Run the search of every beam until it no longer pauses.

        `run_kernel` takes a beam's index and the matrix of LM scores. It returns False if it has paused for
        more rows.
        """
        for index in range(len(beams)):
            run_kernel(index, self.scores)

    def end_scores(self, beams: Sequence[Beam], blank: int) -> list[np.ndarray]:
        """Return, for each beam, the LM's weighted end-of-sentence score of each prefix."""
        return [np.zeros(len(beam.live()), np.float32) for beam in beams]


class NeuralLmScores(LmScores):
    """Computes a neural LM's scores on demand, and caches them by prefix.

    `nodes` maps a prefix's hash key to its node in the LM's prefix tree, which is also its row of `scores`. A
    row has the weighted score of each next label, and the end-of-sentence score in the blank's column.
    """

    def __init__(self, fusion: NeuralFusion, beams: Sequence[Beam]) -> None:
        self._fusion = fusion
        self._beams = beams
        self._limit = MAX_NODES
        self._clear_cache()

    def run_searches(self, beams: Sequence[Beam], run_kernel: Callable[[int, np.ndarray], bool]) -> None:
        running: Sequence[int] = range(len(beams))
        while running := [index for index in running if not run_kernel(index, self.scores)]:
            if is_full := len(self.nodes) > self._limit:
                self._clear_cache()
            self._score_wanted([beams[index] for index in running])
            if is_full:
                self._limit = max(MAX_NODES, 2 * len(self.nodes))

    def end_scores(self, beams: Sequence[Beam], blank: int) -> list[np.ndarray]:
        for beam in beams:
            beam.live()["lm_row"] = WANTED
        self._score_wanted(beams)
        return [self.scores[beam.live()["lm_row"], blank] for beam in beams]

    def _clear_cache(self) -> None:
        """Empty the cache, and mark every prefix as having no scores."""
        self._lm_tree = self._fusion.model.prefix_tree()
        self.nodes: dict[int, int] = {}
        self.scores = np.empty((0, len(self._fusion.pieces)), np.float32)
        for lm_rows in (beam.live()["lm_row"] for beam in self._beams):
            lm_rows[lm_rows != WANTED] = NONE

    def _score_wanted(self, beams: Sequence[Beam]) -> None:
        """Compute a row of scores for every prefix that is marked WANTED, ancestors first."""
        requests: dict[int, _Request] = {}
        waiting = [(beam, np.flatnonzero(beam.live()["lm_row"] == WANTED)) for beam in beams]
        for beam, indices in waiting:
            for node in beam.prefixes["node"][indices].tolist():
                self._request(beam.tree, node, requests)
        levels: dict[int, dict[int, _Request]] = {}
        for key, request in requests.items():
            levels.setdefault(request.depth, {})[key] = request
        for depth in sorted(levels):
            self._score_batch(levels[depth])
        for beam, indices in waiting:
            beam.prefixes["lm_row"][indices] = [
                self.nodes[key] for key in beam.prefixes["key"][indices].tolist()
            ]

    def _request(self, tree: np.ndarray, node: int, requests: dict[int, _Request]) -> None:
        """Add to `requests` the prefix at a node of the beam's tree, and its uncached ancestors."""
        missing = []
        parent_key = NONE
        while node != NONE:
            key, node, token, _ = tree.item(node)
            if key in self.nodes or key in requests:
                parent_key = key
                break
            missing.append((key, token))
        for key, token in reversed(missing):
            requests[key] = _Request(
                requests[parent_key].depth + 1 if parent_key in requests else 0, parent_key, token
            )
            parent_key = key

    def _score_batch(self, requests: dict[int, _Request]) -> None:
        """Score prefixes whose parents are all cached, in one call of the network."""
        pieces = self._fusion.pieces
        parents = np.array(
            [self.nodes.get(request.parent_key, NONE) for request in requests.values()], np.int64
        )
        tokens = np.where(parents == NONE, EOS, pieces[[request.token for request in requests.values()]])
        first, last = len(self.nodes), len(self.nodes) + len(requests)
        if last > len(self.scores):
            self.scores = np.concatenate([self.scores, np.empty((last, len(pieces)), np.float32)])
        self.scores[first:last] = self._fusion.weight * self._lm_tree.extend(parents, tokens)[:, pieces]
        self.nodes.update(zip(requests, range(first, last), strict=True))
