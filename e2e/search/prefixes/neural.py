"""A neural LM in the first pass: searches run side by side, and pause so that it scores for all at once."""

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


class _Request(NamedTuple):
    depth: int
    """How many of its ancestors have no node yet."""
    parent_key: int
    token: int


class Rows:
    """Takes beams on, with no neural LM."""

    rows = np.empty((0, 0), np.float32)

    def take_on(self, beams: Sequence[Beam], go: Callable[[int, np.ndarray], bool]) -> None:
        """`go` gets a beam's number and the rows. It returns False if it has paused for more of them."""
        for number in range(len(beams)):
            go(number, self.rows)

    def end_scores(self, beams: Sequence[Beam], blank: int) -> list[np.ndarray]:
        """What each prefix gets for ending the sentence."""
        return [np.zeros(len(beam.live()), np.float32) for beam in beams]


class NeuralRows(Rows):
    """`nodes` leads from a prefix's key to its node in the LM's tree, which is also its row of `rows`.

    A row has the weighted score of each label, and in the blank's column that of the sentence's end.
    """

    def __init__(self, fusion: NeuralFusion, beams: Sequence[Beam]) -> None:
        self._fusion, self._beams, self._limit = fusion, beams, MAX_NODES
        self._forget()

    def take_on(self, beams: Sequence[Beam], go: Callable[[int, np.ndarray], bool]) -> None:
        running: Sequence[int] = range(len(beams))
        while running := [number for number in running if not go(number, self.rows)]:
            if is_full := len(self.nodes) > self._limit:
                self._forget()
            self._supply([beams[number] for number in running])
            if is_full:
                self._limit = max(MAX_NODES, 2 * len(self.nodes))

    def end_scores(self, beams: Sequence[Beam], blank: int) -> list[np.ndarray]:
        for beam in beams:
            beam.live()["row"] = WANTED
        self._supply(beams)
        return [self.rows[beam.live()["row"], blank] for beam in beams]

    def _forget(self) -> None:
        self._tree = self._fusion.model.prefix_tree()
        self.nodes: dict[int, int] = {}
        self.rows = np.empty((0, len(self._fusion.pieces)), np.float32)
        for rows in (beam.live()["row"] for beam in self._beams):
            rows[rows != WANTED] = NONE

    def _supply(self, beams: Sequence[Beam]) -> None:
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
