"""CTC prefix scoring for joint CTC/attention decoding (Watanabe et al., 2017)."""

import math
from collections.abc import Sequence

import numpy as np

from e2e.search.attention.scorers import MIN_SCORE
from e2e.search.attention.stepping import Selection
from lm.support.jit import fast_kernel, kernel

_MIN_LOG_PROB = (
    -80.0
)  # the lowest log-probability of a label in a frame, so that float32 holds its probability
_MIN_PROBABILITY = 1e-250  # a smaller probability counts as zero
_MIN_PHI_SHARE = 1e-30  # a frame is skipped if its phi is a smaller share than this of the largest


class CtcPrefixScorer:
    """Scores a hypothesis h by CTC's probability that the transcript begins with it, prefix(h).

    With y[t, c] the probability of label c at frame t::

        blank[t], label[t]  the probability that t frames spell h, ending in a blank or in h's last token
        phi[t] = blank[t] + label[t], or blank[t] alone if c repeats that token
        prefix(h c) = sum over t of phi[t] y[t, c]

    phi is negligible at all but a few frames, so every token can be scored and no pre-beam pruning is needed.
    Only the hypotheses that survive need the forward recurrences::

        label'[t + 1] = (label'[t] + phi[t]) y[t, c]
        blank'[t + 1] = (blank'[t] + label'[t]) y[t, blank]

    A hypothesis's `forward` variables [2, frames + 1] are its blank and label divided by prefix(h). That
    scaling keeps them in range without logarithms.
    """

    def __init__(self, log_probs: Sequence[np.ndarray], blank: int = 0) -> None:
        """Take each clip's `log_probs` [frames, labels]. Shorter clips are padded with certain blanks."""
        self.blank = blank
        self.probs = np.zeros((len(log_probs), max(map(len, log_probs)), log_probs[0].shape[1]), np.float32)
        self.probs[..., blank] = 1
        for probs, clip in zip(self.probs, log_probs, strict=True):
            probs[: len(clip)] = np.exp(clip.clip(_MIN_LOG_PROB))

    def start(self, batch: int) -> None:
        self.clips = np.arange(batch)
        self.last = np.full((batch, 1), self.blank)
        self.forward = np.stack([empty_prefix(probs[:, self.blank]) for probs in self.probs])[:, None]

    def score(self, totals: np.ndarray) -> np.ndarray:
        sums = np.zeros((*self.last.shape, self.probs.shape[2]))
        _next_token_probs(self.probs, self.clips, self.forward, self.last, sums)
        with np.errstate(divide="ignore"):
            return np.log(sums, out=sums)

    def finish(self) -> np.ndarray:
        return eos_scores(self.forward[..., -1])

    def reorder(self, selection: Selection) -> None:
        self.clips = selection.of_utterances(self.clips)
        self.forward = selection.of_beams(self.forward)
        before = selection.of_beams(self.last)
        self.last = np.ascontiguousarray(selection.tokens)
        _extend_beams(self.probs, self.blank, self.clips, self.forward, before, self.last)


def empty_prefix(blanks: np.ndarray) -> np.ndarray:
    """Return the forward variables of the empty hypothesis, from each frame's probability of the blank."""
    forward = np.zeros((2, len(blanks) + 1))
    forward[0] = np.cumprod(np.append(1.0, blanks))
    return forward


def eos_scores(ends: np.ndarray) -> np.ndarray:
    """Return log P(the transcript ends here | prefix), from the last frame's forward variables [..., 2]."""
    with np.errstate(divide="ignore"):
        return np.log(ends.sum(-1)).clip(MIN_SCORE)


@kernel
def extend_prefix(
    probs: np.ndarray, blank: int, space: int, forward: np.ndarray, last: int, labels: np.ndarray
) -> tuple[float, int]:
    """Extend a prefix's `forward` variables in place by `labels`, under `probs` [labels, frames].

    `last` is the prefix's last label. A `space` after a space is skipped; give -1 if there is no such label.
    Returns the log-probability of the labels given the prefix, and the new last label.
    """
    log_prob = 0.0
    for label in labels:
        if label == last == space:
            continue
        may_follow = 0.0 if label == last else 1.0
        phi = forward[0, 0] + may_follow * forward[1, 0]
        total = 0.0
        forward[0, 0] = forward[1, 0] = 0.0
        for t in range(probs.shape[1]):
            total += phi * probs[label, t]
            next_phi = forward[0, t + 1] + may_follow * forward[1, t + 1]
            in_blank = (forward[0, t] + forward[1, t]) * probs[blank, t]
            in_label = (forward[1, t] + phi) * probs[label, t]
            forward[0, t + 1] = in_blank if in_blank > _MIN_PROBABILITY else 0.0
            forward[1, t + 1] = in_label if in_label > _MIN_PROBABILITY else 0.0
            phi = next_phi
        if total <= _MIN_PROBABILITY:
            return -math.inf, label
        for t in range(forward.shape[1]):
            forward[0, t] /= total
            forward[1, t] /= total
        log_prob = log_prob + math.log(total)
        last = label
    return log_prob, last


@kernel
def _extend_beams(
    probs: np.ndarray,
    blank: int,
    clips: np.ndarray,
    forward: np.ndarray,
    last: np.ndarray,
    tokens: np.ndarray,
) -> None:
    """Extend the `forward` variables [batch, beam, 2, frames + 1] in place, each by one of `tokens`."""
    for row in range(len(clips)):
        for beam in range(tokens.shape[1]):
            extend_prefix(
                probs[clips[row]].T,
                blank,
                -1,
                forward[row, beam],
                last[row, beam],
                tokens[row, beam : beam + 1],
            )


@fast_kernel
def _next_token_probs(
    probs: np.ndarray, clips: np.ndarray, forward: np.ndarray, last: np.ndarray, sums: np.ndarray
) -> None:
    """Fill `sums` [batch, beam, labels] with prefix(h c) / prefix(h)."""
    for row in range(len(clips)):
        for beam in range(last.shape[1]):
            alpha = forward[row, beam]
            totals = sums[row, beam]
            last_token = last[row, beam]
            largest_phi = repeat_total = 0.0
            for t in range(probs.shape[1]):
                largest_phi = max(largest_phi, alpha[0, t] + alpha[1, t])
            for t in range(probs.shape[1]):
                frame = probs[clips[row], t]
                phi = alpha[0, t] + alpha[1, t]
                repeat_total += alpha[0, t] * frame[last_token]
                if phi > _MIN_PHI_SHARE * largest_phi:
                    for label in range(len(frame)):
                        totals[label] += phi * frame[label]
            totals[last_token] = repeat_total
