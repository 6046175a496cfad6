"""CTC prefix scores for a transducer's frame-synchronous search, as in joint CTC/transducer decoding.

The two heads emit a token at nearly the same frame, but seldom at the very same one. So CTC may emit each
token anywhere in a window around the frame at which the transducer does. A prefix's CTC score is the sum of
these probabilities, which are also its state as the window moves along with the search:

- of the paths that collapse to the prefix before the window, and end in a blank;
- of those that end in its last token;
- for each frame of the window, of the paths that emit its last token at that frame.

The state is scaled to sum to 1, so each step yields the ratio of the new score to the old one.
"""

import numpy as np

from e2e.search.prefixes.beam import NONE
from lm.support.jit import fast_kernel

MAX_OFFSET_FRAMES = 5
"""The most frames by which CTC's emission of a token may differ from the transducer's."""
_WINDOW_FRAMES = 2 * MAX_OFFSET_FRAMES + 1
_MIN_PROBABILITY = 1e-20  # of a label at a frame, so that a whole window's product does not underflow
_BLANK, _TOKEN, _FIRST_EMISSION = range(3)  # the columns of a state


class CtcPrefixScores:
    """The CTC states of a batch's beams, one row for each entry. All start as the empty prefix."""

    def __init__(self, rows: int, blank: int) -> None:
        self._blank = blank
        self._states = np.zeros((rows, _FIRST_EMISSION + _WINDOW_FRAMES))
        self._states[:, _BLANK] = 1
        self._last_tokens = np.full(rows, blank)
        self._windows = np.empty((0, _WINDOW_FRAMES + 1, 0))

    def score(
        self, rows: np.ndarray, utterances: np.ndarray, log_probs: list[np.ndarray], frame: int
    ) -> np.ndarray:
        """Return the change [rows, labels] in each prefix's log score if the search emits a label at `frame`.

        `log_probs` is each utterance's CTC output [frames, labels]. `utterances` has each row's index in it.
        """
        self._windows = np.stack([self._window(each, frame) for each in log_probs])
        ratios = np.empty((len(rows), self._windows.shape[2]))
        _score_labels(self._states, self._last_tokens, rows, self._windows, utterances, self._blank, ratios)
        return np.log(ratios).astype(np.float32)

    def advance(
        self, rows: np.ndarray, utterances: np.ndarray, parent_rows: np.ndarray, tokens: np.ndarray
    ) -> None:
        """Move past the frame just scored. Each row extends its parent by its token, or by NONE."""
        states, last_tokens = self._states[parent_rows], self._last_tokens[parent_rows]
        _advance(states, last_tokens, self._windows, utterances, tokens, self._blank)
        self._states[rows] = states
        self._last_tokens[rows] = np.where(tokens == NONE, last_tokens, tokens)

    def end_scores(self, rows: np.ndarray, utterance: int) -> np.ndarray:
        """After an utterance's last frame, return the correction from a prefix's score to a sentence's."""
        window = self._windows[utterance, 1:]
        return np.log(_mass_at_window_end(self._states[rows], self._last_tokens[rows], window, self._blank))

    def _window(self, log_probs: np.ndarray, frame: int) -> np.ndarray:
        """Return the probabilities of the window around `frame` and the frame before, padded with blanks."""
        first = frame - MAX_OFFSET_FRAMES - 1
        window = np.zeros((_WINDOW_FRAMES + 1, log_probs.shape[1]))
        window[:, self._blank] = 1
        inside = log_probs[max(first, 0) : first + len(window)]
        window[max(-first, 0) :][: len(inside)] = np.exp(inside)
        return np.maximum(window, _MIN_PROBABILITY)


@fast_kernel
def _forward(
    p_blank: float, p_token: float, emission: float, x: np.ndarray, last_token: int, blank: int
) -> tuple[float, float]:
    """Take one step of CTC's forward algorithm for one prefix, over a frame with the probabilities `x`."""
    return (p_blank + p_token) * x[blank], p_token * x[last_token] + emission


@fast_kernel
def _emission(state: np.ndarray, offset: int) -> float:
    """Return the probability of emitting the last token at this offset in the window, or 0 beyond it."""
    return state[_FIRST_EMISSION + offset] if offset < _WINDOW_FRAMES else 0.0


@fast_kernel
def _score_labels(
    states: np.ndarray,
    last_tokens: np.ndarray,
    rows: np.ndarray,
    windows: np.ndarray,
    utterances: np.ndarray,
    blank: int,
    ratios: np.ndarray,
) -> None:
    """Fill `ratios` [rows, labels] with P(prefix + label) / P(prefix). The blank adds no token."""
    for number, row in enumerate(rows):
        state, last, window, row_ratios = (
            states[row],
            last_tokens[row],
            windows[utterances[number]],
            ratios[number],
        )
        p_blank, p_token = _forward(state[_BLANK], state[_TOKEN], _emission(state, 0), window[0], last, blank)
        unextended = p_blank + p_token + state[_FIRST_EMISSION + 1 :].sum()
        repeated = 0.0  # a token can follow itself only after a blank
        row_ratios[:] = 0
        for offset in range(1, len(window)):
            x, before = window[offset], p_blank + p_token
            for label in range(len(row_ratios)):
                row_ratios[label] += before * x[label]
            repeated += p_blank * x[last]
            p_blank, p_token = _forward(p_blank, p_token, _emission(state, offset), x, last, blank)
        row_ratios[last] = repeated
        row_ratios[blank] = unextended


@fast_kernel
def _advance(
    states: np.ndarray,
    last_tokens: np.ndarray,
    windows: np.ndarray,
    utterances: np.ndarray,
    tokens: np.ndarray,
    blank: int,
) -> None:
    """Move each state's window on by a frame, in place, and extend its prefix unless its token is NONE."""
    for row, state in enumerate(states):
        last, token, window = last_tokens[row], tokens[row], windows[utterances[row]]
        p_blank, p_token = _forward(state[_BLANK], state[_TOKEN], _emission(state, 0), window[0], last, blank)
        state[_BLANK], state[_TOKEN] = (p_blank, p_token) if token == NONE else (0.0, 0.0)
        for offset in range(1, len(window)):
            x, emission = window[offset], _emission(state, offset)
            if token == NONE:
                state[_FIRST_EMISSION + offset - 1] = emission
            else:
                before = p_blank if token == last else p_blank + p_token
                state[_FIRST_EMISSION + offset - 1] = before * x[token]
                p_blank, p_token = _forward(p_blank, p_token, emission, x, last, blank)
        state /= state.sum()


@fast_kernel
def _mass_at_window_end(
    states: np.ndarray, last_tokens: np.ndarray, window: np.ndarray, blank: int
) -> np.ndarray:
    """Return the probability of the paths that still collapse to each prefix at the end of the window."""
    mass = np.empty(len(states))
    for row, state in enumerate(states):
        p_blank, p_token = state[_BLANK], state[_TOKEN]
        for offset, x in enumerate(window):
            p_blank, p_token = _forward(
                p_blank, p_token, _emission(state, offset), x, last_tokens[row], blank
            )
        mass[row] = p_blank + p_token
    return mass
