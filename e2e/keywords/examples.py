"""Query-by-example keyword spotting, by subsequence DTW against a spoken example."""

from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import numpy as np

from e2e.audio.reading import Clip, read_audio
from e2e.baselines.dtw.config import DtwConfig
from e2e.baselines.dtw.costs import local_costs
from e2e.baselines.dtw.recognizer import DtwEncodedClip, DtwRecognizer
from e2e.frontend.classic.endpoints import speech_span
from e2e.hypothesis import Word
from e2e.keywords.phrases import logistic
from e2e.vad.filters import running_min
from lm.support.errors import InputError

_MAX_EXAMPLE_SECONDS = 10.0
_MIN_EXAMPLE_FRAMES = 8
# A logistic function maps a match's mean cost per frame to its confidence.
_COST_AT_HALF_CONFIDENCE = 0.08
_COST_PER_LOG_ODDS = 0.03
_BACKGROUND_FRAMES = 1000  # about this many of the templates' frames make the background model
_BACKGROUND_QUANTILE = 0.003  # of a frame's distances to them, which is its background cost


class ExampleSpotter:
    """Finds spoken `examples`, each a keyword and an audio file in which it is said.

    Some frames are close to everything. Local costs are therefore normalised by a background model: a frame's
    distance to the nearest frames of the recogniser's templates is subtracted.
    """

    def __init__(self, recognizer: DtwRecognizer, examples: Iterable[tuple[str, str | Path]]) -> None:
        self._recognizer = recognizer
        self._queries = [(keyword, self._example_features(path)) for keyword, path in examples]
        template_frames = np.vstack([*chain(*recognizer.model.templates.values()), *recognizer.model.silence])
        self._background = template_frames[:: max(len(template_frames) // _BACKGROUND_FRAMES, 1)]
        self.longest_example_seconds = (
            max(len(frames) for _, frames in self._queries) * recognizer.frame_seconds
        )

    def hits(self, encoded: DtwEncodedClip) -> list[Word]:
        """Return the matches of every example in one clip. They may overlap."""
        config = self._recognizer.config
        frames = encoded.frames
        hits: list[Word] = []
        if not len(frames):
            return hits
        background_costs = np.quantile(
            local_costs(frames, self._background, config.distance), _BACKGROUND_QUANTILE, axis=1
        )
        for keyword, query in self._queries:
            excess = local_costs(query, frames, config.distance) - background_costs
            costs, starts = subsequence_dtw(excess, config.warp_penalty)
            is_minimum = np.isfinite(costs) & (costs == running_min(costs, len(query) // 2))
            for last in np.flatnonzero(is_minimum).tolist():
                confidence = logistic(
                    (_COST_AT_HALF_CONFIDENCE - costs[last] / len(query)) / _COST_PER_LOG_ODDS
                )
                hits.append(self._recognizer.timed(keyword, encoded, int(starts[last]), last + 1, confidence))
        return hits

    def _example_features(self, path: str | Path) -> np.ndarray:
        """Return the features [frames, dims] of an example, without the silence at its ends."""
        recognizer = self._recognizer
        rate = recognizer.sample_rate
        samples = read_audio(path, rate, duration=_MAX_EXAMPLE_SECONDS + 1)
        if len(samples) > _MAX_EXAMPLE_SECONDS * rate:
            raise InputError(
                f"{path}: is longer than {_MAX_EXAMPLE_SECONDS:g} s. Cut it down to the keyword."
            )
        frames = recognizer.encode([Clip(samples)])[0].frames
        if recognizer.config.features.endpoint_db is None and len(frames):
            frames = frames[speech_span(samples, rate, DtwConfig.features)]
        if len(frames) < _MIN_EXAMPLE_FRAMES:
            raise InputError(f"{path}: holds no speech, or too little for an example.")
        return frames


def subsequence_dtw(costs: np.ndarray, warp_penalty: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the cost and start of the best match that ends at each frame j of `costs` [query, frames].

    D(i, j) = d(i, j) + min(D(i-1, j-1), D(i-1, j-2) + p, D(i-2, j-1) + d(i-1, j) + p), and D(0, j) = d(0, j).
    So a match is from half to twice as long as the query, and each query frame counts once.
    """
    frames = costs.shape[1]
    # Only two rows are kept. Each has two columns of padding, so that j - 2 always exists.
    totals = np.full((2, frames + 2), np.inf)
    starts = np.tile(np.arange(-2, frames), (2, 1))
    totals[0, 2:] = costs[0]
    for i in range(1, len(costs)):
        last = (i - 1) % 2
        before = i % 2  # holds row i - 2, and is overwritten with row i
        steps = np.stack([totals[last, 1:-1], totals[last, :-2], totals[before, 1:-1] + costs[i - 1]])
        steps[1:] += warp_penalty
        origins = starts[last, 1:-1], starts[last, :-2], starts[before, 1:-1]
        totals[before, 2:] = steps.min(axis=0) + costs[i]
        starts[before, 2:] = np.choose(steps.argmin(axis=0), origins)
    final = (len(costs) - 1) % 2
    return totals[final, 2:], starts[final, 2:]
