"""Forward-backward and Viterbi on the RNN-T lattice of one token sequence (Graves, 2012).

A lattice is an array [2, frames, tokens + 1] of its arcs' log-probabilities. Two arcs leave the node at frame
t after u tokens:

- ``lattice[BLANK_ARC, t, u]`` emits the blank, and leads to the next frame.
- ``lattice[EMIT, t, u]`` emits token u. In the standard topology it stays at frame t. In the monotonic
  topology, which k2 calls "modified", there is at most one token a frame, and this arc too leads to the next
  frame.
"""

import math

import numpy as np

from lm.support.jit import kernel

BLANK_ARC = 0
TOKEN_ARC = 1
LOG_ZERO = -1e9  # stands in for log 0
_NEGLIGIBLE_NATS = 20.0  # an arc that is this far behind the other adds nothing to their sum
_MIN_POSTERIOR = 1e-12  # the arcs of a less likely node get a posterior of zero


@kernel
def rnnt_forward_backward(lattice: np.ndarray, monotonic: bool) -> tuple[float, np.ndarray]:
    """Return the log of the sum over all paths, and each arc's posterior in the shape of `lattice`.

    With d = 1 for the monotonic topology and d = 0 for the standard one, the backward variables are::

        beta[t, u] = (lattice[BLANK_ARC, t, u] + beta[t + 1, u])
                   ⊕ (lattice[EMIT, t, u] + beta[t + d, u + 1])
    """
    _, frames, prefixes = lattice.shape
    d = int(monotonic)
    beta = np.full((frames + 1, prefixes + 1), LOG_ZERO)
    beta[frames, prefixes - 1] = 0
    for t in range(frames - 1, -1, -1):
        for u in range(prefixes - 1, -1, -1):
            blank, emit = (
                lattice[BLANK_ARC, t, u] + beta[t + 1, u],
                lattice[TOKEN_ARC, t, u] + beta[t + d, u + 1],
            )
            best = max(blank, emit)
            gap = abs(blank - emit)
            beta[t, u] = (
                best if gap > _NEGLIGIBLE_NATS or best < LOG_ZERO / 2 else best + math.log1p(math.exp(-gap))
            )
    # The forward pass divides each node's posterior between its two arcs.
    node_posteriors = np.zeros((frames + 1, prefixes + 1))
    arc_posteriors = np.zeros(lattice.shape, np.float32)
    node_posteriors[0, 0] = beta[0, 0] > LOG_ZERO / 2
    for t in range(frames):
        for u in range(prefixes):
            if node_posteriors[t, u] > _MIN_POSTERIOR:
                blank_share = math.exp(lattice[BLANK_ARC, t, u] + beta[t + 1, u] - beta[t, u])
                blank, emit = node_posteriors[t, u] * blank_share, node_posteriors[t, u] * (1 - blank_share)
                arc_posteriors[BLANK_ARC, t, u], arc_posteriors[TOKEN_ARC, t, u] = blank, emit
                node_posteriors[t + 1, u] += blank
                node_posteriors[t + d, u + 1] += emit
    return beta[0, 0], arc_posteriors


@kernel
def viterbi_frames(lattice: np.ndarray) -> np.ndarray:
    """Return the frame of each token on the Viterbi path, in the monotonic topology."""
    _, frames, prefixes = lattice.shape
    best_to_end = np.full((frames + 1, prefixes + 1), -np.inf)
    best_to_end[frames, prefixes - 1] = 0
    for t in range(frames - 1, -1, -1):
        for u in range(prefixes):
            best_to_end[t, u] = max(
                lattice[BLANK_ARC, t, u] + best_to_end[t + 1, u],
                lattice[TOKEN_ARC, t, u] + best_to_end[t + 1, u + 1],
            )
    token_frames = np.zeros(prefixes - 1, np.int64)
    u = 0
    for t in range(frames):
        if (
            lattice[TOKEN_ARC, t, u] + best_to_end[t + 1, u + 1]
            > lattice[BLANK_ARC, t, u] + best_to_end[t + 1, u]
        ):
            token_frames[u] = t
            u += 1
    return token_frames
