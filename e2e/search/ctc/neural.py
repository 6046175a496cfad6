"""A neural LM in the first pass: searches run side by side, and pause so that it scores for all at once."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from e2e.data.tokenizer import EOS
from e2e.search.compatibility import check_language_model, match_pieces
from e2e.search.ctc.beam import NONE, WANTED, Beam
from e2e.search.ctc.prefixes import Rules, search
from e2e.search.labels import Labels
from lm.model import LanguageModel
from lm.ngram.model import NgramModel
from lm.support.errors import InputError

if TYPE_CHECKING:
    from lm.neural.model import NeuralModel

UTTERANCES_AT_ONCE = 32
MAX_NODES = 20_000
"""A tree of more prefixes is built anew from those that are still in a beam."""


class NeuralFusion:
    """A neural LM with its weight, and the name of its part of the score."""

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
        scores = self.model.sentence_scores([self.pieces[tokens].tolist() for tokens in sequences])
        return [{self.part: self.weight * score} for score in scores]

    def search(
        self, beams: Sequence[Beam], rules: Rules, log_probs: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """Take each beam through its utterance. Returns its prefixes' scores for ending the sentence."""
        tree, limit = _Tree(self), MAX_NODES
        end_scores: dict[int, np.ndarray] = {}
        running = dict(enumerate(beams))
        while running:
            done = [index for index in running if search(beams[index], rules, log_probs[index], tree.rows)]
            is_full = len(tree.nodes) > limit
            if is_full:
                tree = _Tree(self)
            for index in running if is_full else done:
                beams[index].live()["row"] = WANTED
            tree.supply(list(running.values()))
            if is_full:
                limit = max(MAX_NODES, 2 * len(tree.nodes))
            for index in done:
                end_scores[index] = tree.rows[running.pop(index).live()["row"], rules.blank]
        return [end_scores[index] for index in range(len(beams))]


class _Request(NamedTuple):
    depth: int
    """How many of its ancestors have no node yet."""
    parent_key: int
    token: int


class _Tree:
    """`nodes` leads from a prefix's key to its node in the LM's tree, which is also its row of `rows`.

    A row has the weighted score of each label, and in the blank's column that of the sentence's end.
    """

    def __init__(self, fusion: NeuralFusion) -> None:
        self._fusion = fusion
        self._tree = fusion.model.prefix_tree()
        self.nodes: dict[int, int] = {}
        self.rows = np.empty((0, len(fusion.pieces)), np.float32)

    def supply(self, beams: Sequence[Beam]) -> None:
        """Give a row to every prefix that wants one."""
        requests: dict[int, _Request] = {}
        waiting = [(beam, np.flatnonzero(beam.live()["row"] == WANTED)) for beam in beams]
        for beam, indices in waiting:
            for step in beam.prefixes["step"][indices].tolist():
                self._request(beam.steps, step, requests)
        levels: dict[int, dict[int, _Request]] = {}
        for key, request in requests.items():
            levels.setdefault(request.depth, {})[key] = request
        for depth in sorted(levels):
            self._grow(levels[depth])
        for beam, indices in waiting:
            beam.prefixes["row"][indices] = [
                self.nodes[key] for key in beam.prefixes["key"][indices].tolist()
            ]

    def _request(self, steps: np.ndarray, step: int, requests: dict[int, _Request]) -> None:
        """Add the prefix that ends with `step`, and those of its ancestors that have no node."""
        missing, known = [], NONE
        while step != NONE:
            key, step, token, _ = steps.item(step)
            if key in self.nodes or key in requests:
                known = key
                break
            missing.append((key, token))
        for key, token in reversed(missing):
            requests[key] = _Request(requests[known].depth + 1 if known in requests else 0, known, token)
            known = key

    def _grow(self, requests: dict[int, _Request]) -> None:
        pieces = self._fusion.pieces
        parents = np.array(
            [self.nodes.get(request.parent_key, NONE) for request in requests.values()], np.int64
        )
        tokens = np.where(parents == NONE, EOS, pieces[[request.token for request in requests.values()]])
        first, last = len(self.nodes), len(self.nodes) + len(requests)
        if last > len(self.rows):
            self.rows = np.concatenate([self.rows, np.empty((last, len(pieces)), np.float32)])
        self.rows[first:last] = self._fusion.weight * self._tree.extend(parents, tokens)[:, pieces]
        self.nodes.update(zip(requests, range(first, last), strict=True))
