"""CTC prefix scores for a transducer's frame-synchronous search, as in joint CTC/transducer decoding.

The two heads emit a token at nearly the same frame, but seldom at the very same one. So when the search is at
frame t, a prefix's CTC score is the probability of the CTC paths that spell exactly that prefix at some time
in a window around t. It is the sum of three parts, which are also the prefix's state:

- the paths that have spelled it by the window's start and then end in a blank;
- those that end there in its last token;
- for each frame of the window, the paths that emit its last token at that frame.

The state is scaled to sum to 1, so each step yields the ratio of the new score to the old one.
"""

import numpy as np

from e2e.search.prefixes.beam import NONE
from lm.support.jit import fast_kernel

MARGIN_FRAMES = 5
"""How much earlier or later than the transducer CTC may emit a token. A live search lags by so much."""
_WINDOW_FRAMES = 2 * MARGIN_FRAMES + 1
_MIN_PROBABILITY = 1e-20  # of a label at a frame, so that a whole window's product does not underflow
_BLANK, _TOKEN, _FIRST_EMISSION = range(3)  # the columns of a state


class CtcPrefixScores:
    """The CTC states of so many `rows` of prefixes, which all start as the empty prefix."""

    def __init__(self, rows: int, blank: int) -> None:
        self._blank = blank
        self._states = np.zeros((rows, _FIRST_EMISSION + _WINDOW_FRAMES))
        self._states[:, _BLANK] = 1
        self._last_tokens = np.full(rows, blank)
        self._windows = np.empty((0, _WINDOW_FRAMES + 1, 0))

    def score(
        self, rows: np.ndarray, owners: np.ndarray, log_probs: list[np.ndarray], frame: int
    ) -> np.ndarray:
        """Return the change [rows, labels] in each prefix's log score if the search emits a label at `frame`.

        `log_probs` has CTC's output [frames, labels] for each utterance, and `owners` each row's utterance.
        """
        self._windows = np.stack([self._window(each, frame) for each in log_probs])
        ratios = np.empty((len(rows), self._windows.shape[2]))
        _score_labels(self._states, self._last_tokens, rows, self._windows, owners, self._blank, ratios)
        return np.log(ratios).astype(np.float32)

    def advance(self, rows: np.ndarray, owners: np.ndarray, sources: np.ndarray, tokens: np.ndarray) -> None:
        """Move past the frame just scored. Each row continues its source by its token, which may be NONE."""
        states, last_tokens = self._states[sources], self._last_tokens[sources]
        _advance(states, last_tokens, self._windows, owners, tokens, self._blank)
        self._states[rows] = states
        self._last_tokens[rows] = np.where(tokens == NONE, last_tokens, tokens)

    def end_scores(self, rows: np.ndarray, owner: int) -> np.ndarray:
        """After an utterance's last frame, return the change that leaves only the paths that end with it."""
        window = self._windows[owner, 1:]
        return np.log(_mass_at_window_end(self._states[rows], self._last_tokens[rows], window, self._blank))

    def _window(self, log_probs: np.ndarray, frame: int) -> np.ndarray:
        """Return the probabilities of the window at `frame`, and of one frame more. Outside is only blank."""
        first = frame - MARGIN_FRAMES - 1
        window = np.zeros((_WINDOW_FRAMES + 1, log_probs.shape[1]))
        window[:, self._blank] = 1
        inside = log_probs[max(first, 0) : first + len(window)]
        window[max(-first, 0) :][: len(inside)] = np.exp(inside)
        return np.maximum(window, _MIN_PROBABILITY)


@fast_kernel
def _forward(
    in_blank: float, in_token: float, emission: float, x: np.ndarray, last_token: int, blank: int
) -> tuple[float, float]:
    """Take one step of CTC's forward algorithm for one prefix, over a frame with the probabilities `x`."""
    return (in_blank + in_token) * x[blank], in_token * x[last_token] + emission


@fast_kernel
def _emission(state: np.ndarray, place: int) -> float:
    """Return the paths that emit the prefix's last token at this place of the window, or 0 beyond it."""
    return state[_FIRST_EMISSION + place] if place < _WINDOW_FRAMES else 0.0


@fast_kernel
def _score_labels(
    states: np.ndarray,
    last_tokens: np.ndarray,
    rows: np.ndarray,
    windows: np.ndarray,
    owners: np.ndarray,
    blank: int,
    ratios: np.ndarray,
) -> None:
    """Fill `ratios` [rows, labels] with the sums of the states that `_advance` would make, before scaling."""
    for number, row in enumerate(rows):
        state, last, window, own = states[row], last_tokens[row], windows[owners[number]], ratios[number]
        in_blank, in_token = _forward(
            state[_BLANK], state[_TOKEN], _emission(state, 0), window[0], last, blank
        )
        unextended = in_blank + in_token + state[_FIRST_EMISSION + 1 :].sum()
        repeated = 0.0  # a token can follow itself only after a blank
        own[:] = 0
        for place in range(1, len(window)):
            x, before = window[place], in_blank + in_token
            for label in range(len(own)):
                own[label] += before * x[label]
            repeated += in_blank * x[last]
            in_blank, in_token = _forward(in_blank, in_token, _emission(state, place), x, last, blank)
        own[last] = repeated
        own[blank] = unextended


@fast_kernel
def _advance(
    states: np.ndarray,
    last_tokens: np.ndarray,
    windows: np.ndarray,
    owners: np.ndarray,
    tokens: np.ndarray,
    blank: int,
) -> None:
    """Move each state's window on by a frame, in place, and extend its prefix unless its token is NONE."""
    for row, state in enumerate(states):
        last, token, window = last_tokens[row], tokens[row], windows[owners[row]]
        in_blank, in_token = _forward(
            state[_BLANK], state[_TOKEN], _emission(state, 0), window[0], last, blank
        )
        state[_BLANK], state[_TOKEN] = (in_blank, in_token) if token == NONE else (0.0, 0.0)
        for place in range(1, len(window)):
            x, emission = window[place], _emission(state, place)
            if token == NONE:
                state[_FIRST_EMISSION + place - 1] = emission
            else:
                before = in_blank if token == last else in_blank + in_token
                state[_FIRST_EMISSION + place - 1] = before * x[token]
                in_blank, in_token = _forward(in_blank, in_token, emission, x, last, blank)
        state /= state.sum()


@fast_kernel
def _mass_at_window_end(
    states: np.ndarray, last_tokens: np.ndarray, window: np.ndarray, blank: int
) -> np.ndarray:
    """Return the probability of the paths that still spell each prefix at the end of the window."""
    mass = np.empty(len(states))
    for row, state in enumerate(states):
        in_blank, in_token = state[_BLANK], state[_TOKEN]
        for place, x in enumerate(window):
            in_blank, in_token = _forward(
                in_blank, in_token, _emission(state, place), x, last_tokens[row], blank
            )
        mass[row] = in_blank + in_token
    return mass
