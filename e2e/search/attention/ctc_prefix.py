"""CTC's probability that the transcript starts with a hypothesis, as a scorer of the attention search."""

import math
from collections.abc import Sequence

import numpy as np

from e2e.search.attention.scorers import NEVER
from e2e.search.attention.stepping import Selection
from lm.support.jit import fast_kernel, kernel

_FLOOR = -80.0  # of a label's log-probability in a frame, so that float32 holds its probability
_NEGLIGIBLE = 1e-250
_UNREADY = 1e-30  # of the likeliest frame's readiness


class CtcPrefixScorer:
    """With y[t, c] the probability of label c at frame t, and h a hypothesis::

        blank[t], label[t]  the probability that t frames spell h, ending in a blank or in h's last token
        ready[t] = blank[t] + label[t], or blank[t] alone if c repeats that token
        prefix(h c) = sum over t of ready[t] y[t, c]

    Few frames are ready, so every token is scored and none is pruned beforehand. Only the hypotheses that
    survive need the recurrences::

        label'[t + 1] = (label'[t] + ready[t]) y[t, c]
        blank'[t + 1] = (blank'[t] + label'[t]) y[t, blank]

    A hypothesis's `paths` [2, frames + 1] are its blank and label over prefix(h), so they need no logs.
    """

    def __init__(self, log_probs: Sequence[np.ndarray], blank: int = 0) -> None:
        """Each clip's `log_probs` are [frames, labels]. Shorter clips go on with certain blanks."""
        self.blank = blank
        self.probs = np.zeros((len(log_probs), max(map(len, log_probs)), log_probs[0].shape[1]), np.float32)
        self.probs[..., blank] = 1
        for probs, clip in zip(self.probs, log_probs, strict=True):
            probs[: len(clip)] = np.exp(clip.clip(_FLOOR))

    def start(self, batch: int) -> None:
        self.clips, self.last = np.arange(batch), np.full((batch, 1), self.blank)
        self.paths = np.stack([empty_prefix(probs[:, self.blank]) for probs in self.probs])[:, None]

    def score(self, so_far: np.ndarray) -> np.ndarray:
        sums = np.zeros((*self.last.shape, self.probs.shape[2]))
        _add_continuations(self.probs, self.clips, self.paths, self.last, sums)
        with np.errstate(divide="ignore"):
            return np.log(sums, out=sums)

    def finish(self) -> np.ndarray:
        return whole_scores(self.paths[..., -1])

    def reorder(self, selection: Selection) -> None:
        self.clips, self.paths = selection.of_utterances(self.clips), selection.of_beams(self.paths)
        before, self.last = selection.of_beams(self.last), np.ascontiguousarray(selection.tokens)
        _extend_beams(self.probs, self.blank, self.clips, self.paths, before, self.last)


def empty_prefix(blanks: np.ndarray) -> np.ndarray:
    """The paths of the empty hypothesis, from each frame's probability of the blank."""
    paths = np.zeros((2, len(blanks) + 1))
    paths[0] = np.cumprod(np.append(1.0, blanks))
    return paths


def whole_scores(ends: np.ndarray) -> np.ndarray:
    """log P(nothing follows | prefix), from the last column of its paths [..., 2]."""
    with np.errstate(divide="ignore"):
        return np.log(ends.sum(-1)).clip(NEVER)


@kernel
def extend(
    probs: np.ndarray, blank: int, space: int, paths: np.ndarray, last: int, labels: np.ndarray
) -> tuple[float, int]:
    """Add `labels` to `paths`, under `probs` [labels, frames]. A `space` after a space is not added.

    Returns the log of their probability given the prefix, and the last label.
    """
    gain = 0.0
    for label in labels:
        if label == last == space:
            continue
        may_follow = 0.0 if label == last else 1.0
        ready, total = paths[0, 0] + may_follow * paths[1, 0], 0.0
        paths[0, 0] = paths[1, 0] = 0.0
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
        for t in range(paths.shape[1]):
            paths[0, t] /= total
            paths[1, t] /= total
        gain, last = gain + math.log(total), label
    return gain, last


@kernel
def _extend_beams(
    probs: np.ndarray, blank: int, clips: np.ndarray, paths: np.ndarray, last: np.ndarray, tokens: np.ndarray
) -> None:
    for row in range(len(clips)):
        for beam in range(tokens.shape[1]):
            extend(
                probs[clips[row]].T,
                blank,
                -1,
                paths[row, beam],
                last[row, beam],
                tokens[row, beam : beam + 1],
            )


@fast_kernel
def _add_continuations(
    probs: np.ndarray, clips: np.ndarray, paths: np.ndarray, last: np.ndarray, sums: np.ndarray
) -> None:
    """Fill `sums` [batch, beam, labels] with prefix(h c) / prefix(h)."""
    for row in range(len(clips)):
        for beam in range(last.shape[1]):
            own, totals, repeat = paths[row, beam], sums[row, beam], last[row, beam]
            likeliest = repeated = 0.0
            for t in range(probs.shape[1]):
                likeliest = max(likeliest, own[0, t] + own[1, t])
            for t in range(probs.shape[1]):
                frame, ready = probs[clips[row], t], own[0, t] + own[1, t]
                repeated += own[0, t] * frame[repeat]
                if ready > _UNREADY * likeliest:
                    for label in range(len(frame)):
                        totals[label] += ready * frame[label]
            totals[repeat] = repeated
