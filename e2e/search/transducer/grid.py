"""Paths through a transducer's grid [2, frames, tokens + 1] of log-probabilities.

At frame t after u tokens, ``grid[STAY, t, u]`` is the blank's, which leads to the next frame, and
``grid[EMIT, t, u]`` is token u's. That leads to the next frame too if there is to be one token a frame.
"""

import math

import numpy as np

from lm.support.jit import kernel

STAY, EMIT = 0, 1
NEVER = -1e9  # stands in for log 0
_NEGLIGIBLE = 20.0


@kernel
def occupancies(grid: np.ndarray, token_a_frame: bool) -> tuple[float, np.ndarray]:
    """The log of the sum over all paths, and the probability of each step, shaped as `grid`. With d = 1 for
    one token a frame, and else 0::

        rest[t, u] = (grid[STAY, t, u] + rest[t + 1, u]) ⊕ (grid[EMIT, t, u] + rest[t + d, u + 1])
    """
    _, frames, prefixes = grid.shape
    d = int(token_a_frame)
    rest = np.full((frames + 1, prefixes + 1), NEVER)
    rest[frames, prefixes - 1] = 0
    for t in range(frames - 1, -1, -1):
        for u in range(prefixes - 1, -1, -1):
            stay, emit = grid[STAY, t, u] + rest[t + 1, u], grid[EMIT, t, u] + rest[t + d, u + 1]
            best, gap = max(stay, emit), abs(stay - emit)
            rest[t, u] = best if gap > _NEGLIGIBLE or best < NEVER / 2 else best + math.log1p(math.exp(-gap))
    # Going forward, each point passes on the probability that has reached it.
    reached, taken = np.zeros((frames + 1, prefixes + 1)), np.zeros(grid.shape, np.float32)
    reached[0, 0] = rest[0, 0] > NEVER / 2
    for t in range(frames):
        for u in range(prefixes):
            if reached[t, u] > 1e-12:
                share = math.exp(grid[STAY, t, u] + rest[t + 1, u] - rest[t, u])
                stay, emit = reached[t, u] * share, reached[t, u] * (1 - share)
                taken[STAY, t, u], taken[EMIT, t, u] = stay, emit
                reached[t + 1, u] += stay
                reached[t + d, u + 1] += emit
    return rest[0, 0], taken


@kernel
def best_frames(grid: np.ndarray) -> np.ndarray:
    """The frame of each token on the best path that has one token a frame at most."""
    _, frames, prefixes = grid.shape
    rest = np.full((frames + 1, prefixes + 1), -np.inf)
    rest[frames, prefixes - 1] = 0
    for t in range(frames - 1, -1, -1):
        for u in range(prefixes):
            rest[t, u] = max(grid[STAY, t, u] + rest[t + 1, u], grid[EMIT, t, u] + rest[t + 1, u + 1])
    found, u = np.zeros(prefixes - 1, np.int64), 0
    for t in range(frames):
        if grid[EMIT, t, u] + rest[t + 1, u + 1] > grid[STAY, t, u] + rest[t + 1, u]:
            found[u] = t
            u += 1
    return found
