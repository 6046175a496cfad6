"""Query by example: where a recording sounds like a short clip, by subsequence DTW."""

from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import numpy as np

from e2e.audio.reading import Clip, read_audio
from e2e.baselines.dtw.config import DtwConfig
from e2e.baselines.dtw.costs import local_costs
from e2e.baselines.dtw.recognizer import DtwRecognizer, Matched
from e2e.frontend.classic.endpoints import speech_span
from e2e.hypothesis import Word
from e2e.keywords.phrases import logistic
from e2e.vad.filters import running_min
from lm.support.errors import InputError

LONGEST_SECONDS = 10.0
_SHORTEST_FRAMES = 8
_EVEN_ODDS, _SPREAD = 0.08, 0.03  # in the cost of a frame
_BACKGROUND_FRAMES, _NEAREST_SHARE = 1000, 0.003


class ExampleSpotter:
    """`examples` are keywords, each with a file in which it is said.

    Some frames are near to everything. So a frame costs only what it costs more than with the model's
    nearest templates.
    """

    def __init__(self, recognizer: DtwRecognizer, examples: Iterable[tuple[str, str | Path]]) -> None:
        self._recognizer = recognizer
        self._queries = [(keyword, self._query(path)) for keyword, path in examples]
        known = np.vstack([*chain(*recognizer.model.templates.values()), *recognizer.model.silence])
        self._background = known[:: max(len(known) // _BACKGROUND_FRAMES, 1)]
        self.seconds = max(len(frames) for _, frames in self._queries) * recognizer.frame_seconds

    def hits(self, encoded: Matched) -> list[Word]:
        config, frames, hits = self._recognizer.config, encoded.frames, list[Word]()
        if not len(frames):
            return hits
        usual = np.quantile(local_costs(frames, self._background, config.distance), _NEAREST_SHARE, axis=1)
        for keyword, query in self._queries:
            excess = local_costs(query, frames, config.distance) - usual
            costs, starts = best_stretches(excess, config.warp_penalty)
            is_least = np.isfinite(costs) & (costs == running_min(costs, len(query) // 2))
            for last in np.flatnonzero(is_least).tolist():
                confidence = logistic((_EVEN_ODDS - costs[last] / len(query)) / _SPREAD)
                hits.append(self._recognizer.timed(keyword, encoded, int(starts[last]), last + 1, confidence))
        return hits

    def _query(self, path: str | Path) -> np.ndarray:
        recognizer, rate = self._recognizer, self._recognizer.sample_rate
        samples = read_audio(path, rate, duration=LONGEST_SECONDS + 1)
        if len(samples) > LONGEST_SECONDS * rate:
            raise InputError(f"{path}: is longer than {LONGEST_SECONDS:g} s. Cut it down to the keyword.")
        frames = recognizer.encode([Clip(samples)])[0].frames
        if recognizer.config.features.endpoint_db is None and len(frames):
            frames = frames[speech_span(samples, rate, DtwConfig.features)]
        if len(frames) < _SHORTEST_FRAMES:
            raise InputError(f"{path}: holds no speech, or too little for an example.")
        return frames


def best_stretches(costs: np.ndarray, warp_penalty: float) -> tuple[np.ndarray, np.ndarray]:
    """For each frame j of `costs` [query, frames], the cost and the start of the best match that ends there.

    D(i, j) = d(i, j) + min(D(i-1, j-1), D(i-1, j-2) + p, D(i-2, j-1) + d(i-1, j) + p), and D(0, j) = d(0, j).
    So the match is from half to twice as long as the query, each frame of which counts once.
    """
    frames = costs.shape[1]
    totals, starts = np.full((2, frames + 2), np.inf), np.tile(np.arange(-2, frames), (2, 1))
    totals[0, 2:] = costs[0]
    for i in range(1, len(costs)):
        last, before = (i - 1) % 2, i % 2
        ways = np.stack([totals[last, 1:-1], totals[last, :-2], totals[before, 1:-1] + costs[i - 1]])
        ways[1:] += warp_penalty
        origins = starts[last, 1:-1], starts[last, :-2], starts[before, 1:-1]
        totals[before, 2:], starts[before, 2:] = (
            ways.min(axis=0) + costs[i],
            np.choose(ways.argmin(axis=0), origins),
        )
    return totals[(len(costs) - 1) % 2, 2:], starts[(len(costs) - 1) % 2, 2:]
