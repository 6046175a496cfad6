"""Matching one isolated word against many templates."""

from collections.abc import Sequence

import numpy as np

from e2e.baselines.dtw.config import Distance, Warping
from e2e.baselines.dtw.costs import METRICS, as_columns, as_rows
from e2e.baselines.dtw.warping import Rules, accumulate, divisors, rules_of, tables
from lm.support.jit import kernel

_OUTLINE = 6


def outline(frames: np.ndarray) -> np.ndarray:
    """One vector for a whole word: the means of equal parts of it, which is to warp it linearly."""
    repeated = np.repeat(frames, _OUTLINE, axis=0)
    return repeated.reshape(_OUTLINE, len(frames), -1).mean(axis=1).ravel()


def _padded(frames: np.ndarray) -> np.ndarray:
    """With zeros up to a multiple of four dimensions, which fills whole vector registers."""
    result = np.zeros((len(frames), -(-frames.shape[1] // 4) * 4), np.float32)
    result[:, : frames.shape[1]] = frames
    return result


class TemplateIndex:
    """Tries the templates in the order of their outlines' distance, so that a tight bound comes early."""

    def __init__(self, templates: Sequence[np.ndarray], distance: Distance, warping: Warping) -> None:
        self._metric, self._warping = METRICS[distance], warping
        self._frames = _padded(np.concatenate(templates))
        self._lengths = np.array([len(template) for template in templates])
        self._offsets = np.cumsum([0, *self._lengths])
        self._outlines = as_columns(np.array([outline(template) for template in templates]))

    def distances(self, frames: np.ndarray, within: float = np.inf) -> np.ndarray:
        """To each template. Exact up to `within` times the least; one beyond may be given as infinite."""
        order = np.argsort(as_rows(outline(frames)[None])[0] @ self._outlines)
        scales = divisors(self._warping, len(frames), self._lengths)
        search = (
            self._metric,
            rules_of(self._warping),
            float(within),
            *tables(len(frames), self._lengths.max()),
        )
        return _distances(_padded(frames), self._frames, self._offsets, order, scales, *search)


@kernel
def _distances(
    frames: np.ndarray,
    templates: np.ndarray,
    offsets: np.ndarray,
    order: np.ndarray,
    scales: np.ndarray,
    metric: int,
    rules: Rules,
    within: float,
    total: np.ndarray,
    local: np.ndarray,
) -> np.ndarray:
    found, bound = np.empty(len(order)), np.inf
    for n in order:
        template = templates[offsets[n] : offsets[n + 1]]
        found[n] = accumulate(frames, template, metric, rules, bound * scales[n], total, local)[0] / scales[n]
        if within * found[n] < bound:
            bound = within * float(found[n])
    return found
