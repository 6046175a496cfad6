"""CTC's prefix probability, where CTC writes letters and the search longer tokens or parts of letters."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from e2e.search.attention.ctc_prefix import empty_prefix, extend, whole_scores
from e2e.search.attention.scorers import hopeful_places
from e2e.search.attention.stepping import Selection
from e2e.text.vocabulary import Vocabulary, whole_letters

_FLOOR = -25.0  # of a label's log-probability in a frame
_FOREIGN_LETTER = -10.0  # for one that CTC lacks, and so cannot hear


class _Prefix(NamedTuple):
    paths: np.ndarray
    """[2, frames + 1]: as `CtcPrefixScorer` keeps them."""
    last: int
    unfinished: bytes = b""


class SpelledScorer:
    """Spells out each hopeful token. Capitals and punctuation that CTC lacks cost nothing."""

    def __init__(
        self,
        log_probs: Sequence[np.ndarray],
        letters: Vocabulary,
        tokens: Vocabulary,
        choices: Callable[[], np.ndarray],
    ) -> None:
        """Each clip's `log_probs` are [frames, letters]."""
        self.probs = [np.exp(each.T.clip(_FLOOR), dtype=np.float32, order="C") for each in log_probs]
        self.letters, self.tokens, self.choices = letters, tokens, choices
        self.space = letters.spellings.index(b" ") if b" " in letters.spellings else -1
        self._spelled: dict[bytes, tuple[np.ndarray, float, bytes]] = {}

    def start(self, batch: int) -> None:
        self.beams = [[_Prefix(empty_prefix(probs[self.letters.blank]), self.space)] for probs in self.probs]

    def score(self, so_far: np.ndarray) -> np.ndarray:
        scores, self._grown = np.full(so_far.shape, -np.inf), {}
        for row, beam, column, token, _ in hopeful_places(so_far, self.choices()):
            paths, last, unfinished = self.beams[row][beam]
            labels, cost, unfinished = self._spell(unfinished + self.tokens.spellings[token])
            paths = paths.copy()
            gain, last = extend(self.probs[row], self.letters.blank, self.space, paths, last, labels)
            scores[row, beam, column] = gain + cost
            self._grown[row, beam, token] = _Prefix(paths, last, unfinished)
        return scores

    def finish(self) -> np.ndarray:
        return whole_scores(np.array([[prefix.paths[:, -1] for prefix in beams] for beams in self.beams]))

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
