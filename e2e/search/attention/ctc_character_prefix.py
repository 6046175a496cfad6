"""CTC prefix scoring for joint decoding where CTC has characters and the decoder has other tokens.

An adapted Whisper is such a model: its decoder's byte-level BPE tokens hold several characters, or part of
one.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from e2e.search.attention.ctc_prefix import empty_prefix, eos_scores, extend_prefix
from e2e.search.attention.scorers import pre_beam
from e2e.search.attention.stepping import Selection
from e2e.text.vocabulary import Vocabulary, decode_partial_utf8

_MIN_LOG_PROB = -25.0  # the lowest log-probability of a label in a frame
_UNKNOWN_LETTER_LOG_PROB = -10.0  # for a letter or digit that is not among CTC's labels


class _CtcState(NamedTuple):
    """The CTC state of one hypothesis."""

    forward: np.ndarray
    """The forward variables [2, frames + 1], as `CtcPrefixScorer` describes them."""
    last: int
    """The last CTC label."""
    unfinished: bytes = b""
    """The first bytes of a character that the next token must complete."""


class CharacterCtcPrefixScorer:
    """A CTC prefix scorer that splits each candidate token into CTC's characters, and scores those in turn.

    Only the tokens that survive pre-beam pruning are scored. Capitals and punctuation that CTC lacks cost
    nothing.
    """

    def __init__(
        self,
        log_probs: Sequence[np.ndarray],
        letters: Vocabulary,
        tokens: Vocabulary,
        choices: Callable[[], np.ndarray],
    ) -> None:
        """Take each clip's `log_probs` [frames, letters]. `tokens` is the decoder's vocabulary."""
        self.probs = [np.exp(each.T.clip(_MIN_LOG_PROB), dtype=np.float32, order="C") for each in log_probs]
        self.letters = letters
        self.tokens = tokens
        self.choices = choices
        self.space = letters.spellings.index(b" ") if b" " in letters.spellings else -1
        self._label_cache: dict[bytes, tuple[np.ndarray, float, bytes]] = {}

    def start(self, batch: int) -> None:
        self.beams = [
            [_CtcState(empty_prefix(probs[self.letters.blank]), self.space)] for probs in self.probs
        ]

    def score(self, totals: np.ndarray) -> np.ndarray:
        scores = np.full(totals.shape, -np.inf)
        self._extensions = {}
        for row, beam, column, token, _ in pre_beam(totals, self.choices()):
            forward, last, unfinished = self.beams[row][beam]
            labels, unknown_score, unfinished = self._to_labels(unfinished + self.tokens.spellings[token])
            forward = forward.copy()
            log_prob, last = extend_prefix(
                self.probs[row], self.letters.blank, self.space, forward, last, labels
            )
            scores[row, beam, column] = log_prob + unknown_score
            self._extensions[row, beam, token] = _CtcState(forward, last, unfinished)
        return scores

    def finish(self) -> np.ndarray:
        return eos_scores(np.array([[prefix.forward[:, -1] for prefix in beams] for beams in self.beams]))

    def reorder(self, selection: Selection) -> None:
        self.probs = [self.probs[row] for row in selection.rows(len(self.probs))]
        self.beams = selection.of_extensions(self.beams, self._extensions)

    def _to_labels(self, token_bytes: bytes) -> tuple[np.ndarray, float, bytes]:
        """Return the bytes' CTC labels, the score of letters that CTC lacks, and any partial character."""
        if token_bytes not in self._label_cache:
            text, unfinished = decode_partial_utf8(token_bytes)
            unknown_letters = sum(letter.isalnum() and not self.letters.can_spell(letter) for letter in text)
            labels = np.array(self.letters.encode(text), np.int64)
            self._label_cache[token_bytes] = labels, unknown_letters * _UNKNOWN_LETTER_LOG_PROB, unfinished
        return self._label_cache[token_bytes]
