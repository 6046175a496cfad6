"""CTC's prefix probability, where CTC writes letters and the search longer tokens or parts of letters."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from e2e.data.vocabulary import Vocabulary, whole_letters
from e2e.search.attention.scorers import NEVER, hopeful_places
from e2e.search.attention.stepping import Selection
from lm.support.jit import kernel

_FLOOR = -25.0  # of a label's log-probability in a frame
_FOREIGN_LETTER = -10.0  # for one that CTC lacks, and so cannot hear
_NEGLIGIBLE = 1e-200


class _Prefix(NamedTuple):
    paths: np.ndarray
    """[2, frames + 1]: `CtcPrefixScorer`'s blank and label, over the prefix's own probability."""
    last: int
    unfinished: bytes = b""


class SpelledScorer:
    """Spells out each hopeful token. Capitals and punctuation that CTC lacks cost nothing."""

    def __init__(
        self,
        log_probs: Sequence[np.ndarray],
        letters: Vocabulary,
        tokens: Vocabulary,
        choices: Callable[[], Tensor],
    ) -> None:
        """Each clip's `log_probs` are [frames, letters]."""
        self.probs = [np.exp(each.T.clip(_FLOOR), dtype=np.float64, order="C") for each in log_probs]
        self.letters, self.tokens, self.choices = letters, tokens, choices
        self.space = letters.spellings.index(b" ") if b" " in letters.spellings else -1
        self._spelled: dict[bytes, tuple[np.ndarray, float, bytes]] = {}

    def start(self, batch: int) -> None:
        self.beams = []
        for probs in self.probs:
            blank = np.cumprod([1.0, *probs[self.letters.blank]])
            self.beams.append([_Prefix(np.stack([blank, np.zeros_like(blank)]), self.space)])

    def score(self, so_far: Tensor) -> Tensor:
        scores, self._grown = np.full(so_far.shape, -np.inf), {}
        for row, beam, column, token, _ in hopeful_places(so_far, self.choices()):
            paths, last, unfinished = self.beams[row][beam]
            labels, cost, unfinished = self._spell(unfinished + self.tokens.spellings[token])
            paths = paths.copy()
            gain, last = _extend(self.probs[row], self.letters.blank, self.space, paths, last, labels)
            scores[row, beam, column] = gain + cost
            self._grown[row, beam, token] = _Prefix(paths, last, unfinished)
        return torch.from_numpy(scores)

    def finish(self) -> Tensor:
        ends = [[prefix.paths[:, -1].sum() for prefix in beams] for beams in self.beams]
        return torch.tensor(ends, dtype=torch.float64).log().clamp(min=NEVER)

    def reorder(self, selection: Selection) -> None:
        self.probs = [self.probs[row] for row in selection.rows(len(self.probs))]
        self.beams = selection.of_grown(self.beams, self._grown)

    def _spell(self, written: bytes) -> tuple[np.ndarray, float, bytes]:
        if written not in self._spelled:
            text, unfinished = whole_letters(written)
            foreign = sum(letter.isalnum() and not self.letters.can_spell(letter) for letter in text)
            labels = np.array(self.letters.encode(text), np.int64)
            self._spelled[written] = labels, foreign * _FOREIGN_LETTER, unfinished
        return self._spelled[written]


@kernel
def _extend(
    probs: np.ndarray, blank: int, space: int, paths: np.ndarray, last: int, labels: np.ndarray
) -> tuple[float, int]:
    """Add `labels` to `paths`. Returns the log of their probability given the prefix, and the last label."""
    gain = 0.0
    for label in labels:
        if label == last == space:
            continue
        may_follow = 0.0 if label == last else 1.0
        ready, total = paths[0, 0] + may_follow * paths[1, 0], 0.0
        paths[:, 0] = 0.0
        for t in range(probs.shape[1]):
            total += ready * probs[label, t]
            ready_next = paths[0, t + 1] + may_follow * paths[1, t + 1]
            in_blank = (paths[0, t] + paths[1, t]) * probs[blank, t]
            in_label = (paths[1, t] + ready) * probs[label, t]
            paths[0, t + 1] = in_blank if in_blank > _NEGLIGIBLE else 0.0
            paths[1, t + 1] = in_label if in_label > _NEGLIGIBLE else 0.0
            ready = ready_next
        if total <= _NEGLIGIBLE:
            return -math.inf, label
        paths /= total
        gain, last = gain + math.log(total), label
    return gain, last
