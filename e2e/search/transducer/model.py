"""The interface to a transducer's predictor and joiner, and forced alignment with them."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from e2e.search.alignment import Alignment, alignment_from_path, too_many_tokens
from e2e.search.labels import Labels
from e2e.search.transducer.lattice import BLANK_ARC, TOKEN_ARC, rnnt_forward_backward, viterbi_frames

_NODES_PER_JOINER_CALL = 4096  # bounds the memory of the joiner's output


class TransducerModel(Protocol):
    """A transducer's prediction network and joiner on any backend. All arrays but the tokens are float32."""

    @property
    def state_size(self) -> int:
        """The length of the predictor's state vector."""

    @property
    def context(self) -> int:
        """How many previous tokens the predictor's output depends on."""

    def predict(self, tokens: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Run the predictor on `tokens` [n, tokens] from `states` [n, state_size].

        A sentence starts with a state of zeros and the blank token. Returns the predictions [n, tokens,
        hidden] and the last states.
        """

    def join(self, encoded: np.ndarray, predicted: np.ndarray, /) -> np.ndarray:
        """Return the joiner's log-probabilities [a, b, labels]. Both inputs broadcast to [a, b, hidden]."""


def rnnt_lattice(
    model: TransducerModel, encoded: np.ndarray, tokens: Sequence[int] | np.ndarray, blank: int
) -> np.ndarray:
    """Return the RNN-T lattice [2, frames, tokens + 1] of `tokens`, over `encoded` [frames, hidden]."""
    inputs = np.array([[blank, *tokens]], np.int64)
    targets = np.array([*tokens, blank], np.int64)
    predicted, _ = model.predict(inputs, np.zeros((1, model.state_size), np.float32))
    lattice = np.empty((2, len(encoded), len(targets)), np.float32)
    frames_per_call = 1 + _NODES_PER_JOINER_CALL // len(targets)
    for first in range(0, len(encoded), frames_per_call):
        log_probs = model.join(encoded[first : first + frames_per_call, None], predicted)
        lattice[BLANK_ARC, first : first + frames_per_call] = log_probs[:, :, blank]
        lattice[TOKEN_ARC, first : first + frames_per_call] = log_probs[:, np.arange(len(targets)), targets]
    return lattice


def align(
    model: TransducerModel,
    encoded: np.ndarray,
    tokens: np.ndarray,
    labels: Labels,
    splits_spaceless: bool = False,
) -> Alignment:
    """Return the Viterbi forced alignment of `tokens` with `encoded` [frames, hidden]."""
    if len(tokens) > len(encoded):
        raise too_many_tokens(len(tokens), len(encoded))
    lattice = rnnt_lattice(model, encoded, tokens, labels.blank)
    times = np.arange(len(encoded))
    token_frames = viterbi_frames(lattice)
    positions = np.arange(len(tokens))
    # With one token a frame at most, the Viterbi path is also a path through the CTC trellis, whose states
    # are blanks and tokens in turn. So CTC's code can measure the words.
    tokens_before = np.searchsorted(token_frames, times)
    path = (2 * tokens_before).astype(np.int32)
    log_probs = np.zeros((len(encoded), len(labels)), np.float32)
    path[token_frames] += 1
    log_probs[:, labels.blank] = lattice[BLANK_ARC, times, tokens_before]
    log_probs[token_frames, tokens] = lattice[TOKEN_ARC, token_frames, positions]
    return alignment_from_path(
        path, rnnt_forward_backward(lattice, True)[0], log_probs, tokens, labels, splits_spaceless
    )
