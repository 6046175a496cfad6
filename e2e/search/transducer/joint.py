"""What the search asks of a transducer, and how a known text is scored and placed by it."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from e2e.search.alignment import Alignment, along, misfit
from e2e.search.labels import Labels
from e2e.search.transducer.grid import EMIT, STAY, best_frames, occupancies

_POINTS_AT_ONCE = 4096


class TransducerModel(Protocol):
    """All arrays are float32, but for tokens."""

    @property
    def state_size(self) -> int: ...

    @property
    def context(self) -> int:
        """Tokens that the predictor remembers."""

    def predict(self, tokens: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Read [n, tokens] after `states` [n, state_size]. A sentence starts with zeros and the blank.

        Returns the predictions [n, tokens, hidden] and the last states.
        """

    def join(self, heard: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """Log-probabilities [a, b, labels] from two [a, b, hidden], in which a and b may be 1."""


def grid_of(
    joint: TransducerModel, heard: np.ndarray, tokens: Sequence[int] | np.ndarray, blank: int
) -> np.ndarray:
    """The grid of a text over the frames `heard` [frames, hidden]."""
    read, following = np.array([[blank, *tokens]], np.int64), np.array([*tokens, blank], np.int64)
    predicted, _ = joint.predict(read, np.zeros((1, joint.state_size), np.float32))
    grid, size = np.empty((2, len(heard), len(following)), np.float32), 1 + _POINTS_AT_ONCE // len(following)
    for first in range(0, len(heard), size):
        log_probs = joint.join(heard[first : first + size, None], predicted)
        grid[STAY, first : first + size] = log_probs[:, :, blank]
        grid[EMIT, first : first + size] = log_probs[:, np.arange(len(following)), following]
    return grid


def align(joint: TransducerModel, heard: np.ndarray, tokens: np.ndarray, labels: Labels) -> Alignment:
    if len(tokens) > len(heard):
        raise misfit(len(tokens), len(heard))
    grid = grid_of(joint, heard, tokens, labels.blank)
    times, frames, numbers = np.arange(len(heard)), best_frames(grid), np.arange(len(tokens))
    # On its best path a transducer reads like CTC: the states count blanks and tokens in turn.
    written = np.searchsorted(frames, times)
    path, log_probs = (2 * written).astype(np.int32), np.zeros((len(heard), len(labels)), np.float32)
    path[frames] += 1
    log_probs[:, labels.blank] = grid[STAY, times, written]
    log_probs[frames, tokens] = grid[EMIT, frames, numbers]
    return along(path, occupancies(grid, True)[0], log_probs, tokens, labels)
