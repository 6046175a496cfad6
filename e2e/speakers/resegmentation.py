"""Resegmentation: giving each frame its speaker, once clustering has found the speakers.

A window of 1.5 s cannot say where inside it the speaker changes. So shorter windows are embedded wherever
a change is likely, and the Viterbi algorithm then picks each frame's speaker from all the windows over it.
"""

import numpy as np

from e2e.speakers.model import SpeakerModel
from e2e.speakers.speech import NO_SPEAKER, Speech, runs, windows_over
from e2e.speakers.viterbi import best_speakers

_SHORT_WINDOW_FRAMES = 70
_SHORT_WINDOW_SHIFT_FRAMES = 35
# Scores are scaled so that the right speaker leads the next one by 1 in a typical frame.
_MIN_CLEAR_MARGIN = 0.6
_CHANGE_COST_IN_SPEECH = 25.0
_CHANGE_COST_IN_PAUSE = 6.0
_MIN_SCALE = 1e-6


def resegment(
    speech: Speech, model: SpeakerModel, windows: np.ndarray, embeddings: np.ndarray, centroids: np.ndarray
) -> np.ndarray:
    """Return each frame's speaker, as an index into the `centroids`, or `NO_SPEAKER`."""
    if len(centroids) == 1:
        return np.where(speech.is_speech, 0, NO_SPEAKER)
    similarities = embeddings @ centroids.T
    runner_up, best = np.sort(similarities, axis=1)[:, -2:].T
    scale = max(float(np.median(best - runner_up)), _MIN_SCALE)
    is_unclear = (best - runner_up < _MIN_CLEAR_MARGIN * scale) | _is_at_change(windows, similarities)
    short_windows = _short_windows(windows[is_unclear], len(speech.is_speech))
    windows = np.concatenate([windows, short_windows])
    similarities = np.concatenate([similarities, speech.embed(model, short_windows) @ centroids.T])
    scores = _frame_scores(windows, similarities / scale, speech.is_speech)
    change_costs = np.where(speech.is_speech, _CHANGE_COST_IN_SPEECH, _CHANGE_COST_IN_PAUSE)
    return np.where(speech.is_speech, best_speakers(scores, change_costs), NO_SPEAKER)


def _is_at_change(windows: np.ndarray, similarities: np.ndarray) -> np.ndarray:
    """Return whether each window touches one that is nearest to another speaker."""
    touches_next = windows[1:, 0] - windows[:-1, 1] < _SHORT_WINDOW_SHIFT_FRAMES / 3
    changes = touches_next & (np.diff(similarities.argmax(axis=1)) != 0)
    return np.append(changes, False) | np.append(False, changes)


def _short_windows(unclear: np.ndarray, frames: int) -> np.ndarray:
    is_covered = np.zeros(frames, bool)
    for start, stop in unclear:
        is_covered[start:stop] = True
    regions = runs(is_covered)
    is_divisible = regions[:, 1] - regions[:, 0] > _SHORT_WINDOW_FRAMES + _SHORT_WINDOW_SHIFT_FRAMES
    return windows_over(regions[is_divisible], _SHORT_WINDOW_FRAMES, _SHORT_WINDOW_SHIFT_FRAMES)


def _frame_scores(windows: np.ndarray, similarities: np.ndarray, is_speech: np.ndarray) -> np.ndarray:
    """Return [frames, speakers]: the mean over each frame's windows, which count most at their centres."""
    scores = np.zeros((len(is_speech), similarities.shape[1]), np.float32)
    total_weights = np.zeros(len(is_speech), np.float32)
    for (start, stop), row in zip(windows, similarities, strict=True):
        weights = np.bartlett(stop - start + 2)[1:-1] / (stop - start)
        scores[start:stop] += np.outer(weights, row)
        total_weights[start:stop] += weights
    counts = is_speech & (total_weights > 0)
    scores[counts] /= total_weights[counts, None]
    scores[~counts] = 0
    return scores
