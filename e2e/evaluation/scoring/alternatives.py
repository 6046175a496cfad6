"""Scoring against a reference with sclite's alternatives, ``{ it's / it is }``, and optional words, ``(uh)``.

The reference is a small word graph. Dynamic programming finds its path that is nearest to the hypothesis.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from e2e.evaluation.scoring.rates import Metric
from e2e.formats.alternatives import Alternatives, OptionalWord, Wording, parse_wording
from lm.support.errors import InputError

# The edit costs of sclite.
_SUBSTITUTION_COST = 4
_INSERTION_COST = 3
_DELETION_COST = 3
_OPTIONAL_DELETION_COST = 2
_MAX_CELLS = 50_000_000  # reference units times hypothesis units


@dataclass(frozen=True)
class _Node:
    """A node of the reference graph: the end of a `word`, or with no word, where alternatives join again.

    `costs[j]` is the least cost of aligning the reference up to here with the first j hypothesis units.
    """

    costs: np.ndarray
    predecessors: tuple["_Node", ...] = ()
    word: str | None = None
    is_optional: bool = False


def resolve_alternatives(reference: str, hypothesis: str, normalize: Callable[[str], str]) -> tuple[str, str]:
    """Return the reference's path that is nearest to the hypothesis, and the hypothesis, both normalised.

    As with ``sclite -D``, an optional word that was left out counts as correct, so the hypothesis gains it.
    """
    metric = Metric.for_references([reference])
    hypothesis_units = metric.split(normalize(hypothesis))
    if len(metric.split(reference)) * len(hypothesis_units) > _MAX_CELLS:
        raise InputError("the utterance is too long for alternatives. Cut it into parts.")
    aligner = _GraphAligner(hypothesis_units, lambda text: metric.split(normalize(text)))
    reference_path, completed = aligner.backtrace(aligner.extend(aligner.start, parse_wording(reference)))
    return metric.join(reference_path), metric.join(completed)


class _GraphAligner:
    """The edit distance between one hypothesis and a reference graph, which is built node by node."""

    def __init__(self, hypothesis: list[str], split: Callable[[str], list[str]]) -> None:
        self._hypothesis = np.array(hypothesis, object)
        self._split = split
        self.start = _Node(np.arange(len(hypothesis) + 1, dtype=np.int32) * _INSERTION_COST)

    def extend(self, node: _Node, wording: Wording) -> _Node:
        """Append a part of the reference to `node`, and return the node at its end."""
        for item in wording:
            if isinstance(item, Alternatives):
                ends = tuple(self.extend(node, branch) for branch in item.branches)
                node = _Node(np.minimum.reduce([end.costs for end in ends]), ends)
            else:
                for word in self._split(item if isinstance(item, str) else item.text):
                    node = self._append_word(node, word, isinstance(item, OptionalWord))
        return node

    def _append_word(self, node: _Node, word: str, is_optional: bool) -> _Node:
        # costs[j] = min(previous[j] + deletion, previous[j - 1] + substitution, costs[j - 1] + insertion)
        costs = node.costs + (_OPTIONAL_DELETION_COST if is_optional else _DELETION_COST)
        substitutions = np.where(self._hypothesis == word, 0, _SUBSTITUTION_COST)
        costs[1:] = np.minimum(costs[1:], node.costs[:-1] + substitutions)
        insertions = self.start.costs
        return _Node(np.minimum.accumulate(costs - insertions) + insertions, (node,), word, is_optional)

    def backtrace(self, node: _Node) -> tuple[list[str], list[str]]:
        """Return the best reference path to `node`, and the hypothesis with omitted optional words added."""
        reference: list[str] = []
        completed: list[str] = []
        j = len(self._hypothesis)
        while node.predecessors:
            cost = node.costs[j]
            if node.word is None:
                node = next(end for end in node.predecessors if end.costs[j] == cost)
                continue
            (previous,) = node.predecessors
            is_paired = is_insertion = False
            if j > 0:
                substitution = 0 if self._hypothesis[j - 1] == node.word else _SUBSTITUTION_COST
                is_paired = cost == previous.costs[j - 1] + substitution
                is_insertion = not is_paired and cost == node.costs[j - 1] + _INSERTION_COST
            if is_paired or is_insertion:
                j -= 1
                completed.append(self._hypothesis[j])
            elif node.is_optional:
                completed.append(node.word)
            if not is_insertion:
                reference.append(node.word)
                node = previous
        return reference[::-1], [*self._hypothesis[:j], *reversed(completed)]
