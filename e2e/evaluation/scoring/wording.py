"""Of the wordings that a reference allows, finding the one nearest to the hypothesis."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from e2e.evaluation.scoring.rates import CER, Metric
from e2e.formats.choices import Alternatives, Optional, Wording, parse_wording
from lm.support.errors import InputError

_SUBSTITUTION, _GAP, _OMISSION = 4, 3, 2  # sclite's prices; an omission is of an optional word
_MOST_CELLS = 50_000_000


@dataclass(frozen=True)
class _State:
    """The reference up to `word`, or up to where the branches in `before` meet.

    `costs[j]` is the least price of that against the first j units of the hypothesis.
    """

    costs: np.ndarray
    before: tuple["_State", ...] = ()
    word: str | None = None
    is_optional: bool = False


def closest_wording(reference: str, hypothesis: str, normalize: Callable[[str], str]) -> tuple[str, str]:
    """Both texts, normalised. As with ``sclite -D``, an optional word that was left out counts as heard."""
    metric = Metric.suiting([reference])
    heard = metric.split(normalize(hypothesis))
    if len(metric.split(reference)) * len(heard) > _MOST_CELLS:
        raise InputError("the utterance is too long for alternatives. Cut it into parts.")
    lattice = _Lattice(heard, lambda text: metric.split(normalize(text)))
    said, completed = lattice.best_path(lattice.extend(lattice.start, parse_wording(reference)))
    gap = "" if metric == CER else " "
    return gap.join(said), gap.join(completed)


class _Lattice:
    def __init__(self, heard: list[str], split: Callable[[str], list[str]]) -> None:
        self._heard, self._array, self._split = heard, np.array(heard, object), split
        self.start = _State(np.arange(len(heard) + 1, dtype=np.int32) * _GAP)

    def extend(self, state: _State, wording: Wording) -> _State:
        for item in wording:
            if isinstance(item, Alternatives):
                ends = tuple(self.extend(state, branch) for branch in item.branches)
                state = _State(np.minimum.reduce([end.costs for end in ends]), ends)
            else:
                for word in self._split(item if isinstance(item, str) else item.text):
                    state = self._step(state, word, isinstance(item, Optional))
        return state

    def _step(self, state: _State, word: str, is_optional: bool) -> _State:
        """costs[j] = min(before[j] + deletion, before[j - 1] + substitution, costs[j - 1] + insertion)"""
        costs = state.costs + (_OMISSION if is_optional else _GAP)
        costs[1:] = np.minimum(costs[1:], state.costs[:-1] + _SUBSTITUTION * (self._array != word))
        insertions = self.start.costs
        return _State(np.minimum.accumulate(costs - insertions) + insertions, (state,), word, is_optional)

    def best_path(self, state: _State) -> tuple[list[str], list[str]]:
        said, completed, j = list[str](), list[str](), len(self._heard)
        while state.before:
            cost, before = state.costs[j], state.before[0]
            if state.word is None:
                state = next(end for end in state.before if end.costs[j] == cost)
                continue
            is_pair = j and cost == before.costs[j - 1] + _SUBSTITUTION * (self._heard[j - 1] != state.word)
            is_insertion = j and not is_pair and cost == state.costs[j - 1] + _GAP
            if is_pair or is_insertion:
                j -= 1
                completed.append(self._heard[j])
            elif state.is_optional:
                completed.append(state.word)
            if not is_insertion:
                said.append(state.word)
                state = before
        return said[::-1], self._heard[:j] + completed[::-1]
