"""Checks a CTC model's output, and converts logits or probabilities to log-probabilities."""

from typing import Any

import numpy as np

from e2e.search.inlining import borrowing_kernel
from e2e.search.labels import Labels
from e2e.search.log_math import log_add, log_sum_exp
from lm.support.errors import InputError

LOG_PROB_FLOOR = -1e4
"""The stand-in for log 0, so that some path always exists and differences of scores are never NaN."""
_SUM_TOLERANCE = 0.02  # how far from 1 a frame's probabilities may add up


def to_log_probs(output: Any, labels: Labels) -> np.ndarray:
    """Return float32 log-probabilities [frames, labels] from log-probabilities, logits or probabilities.

    Special labels have no text, like the blank, so their probability is added to the blank's. Special labels
    at the end of the list may have no column in the output, since some tokenizers list ``<s>`` and ``</s>``
    though their model lacks them.
    """
    scores = _as_matrix(output, labels)
    if len(scores) and scores[0].min() >= 0:
        scores = _from_non_negative(scores)
    if unscored := len(labels) - scores.shape[1]:
        scores = np.pad(scores, ((0, 0), (0, unscored)), constant_values=-np.inf)
    log_probs = np.empty_like(scores)
    bad_frame = _normalize(scores, labels.blank, labels.special, log_probs)
    if bad_frame >= 0:
        raise InputError(
            f"Frame {bad_frame} of the model's output holds NaN, +inf or nothing but -inf. "
            "Check the audio, and run the model in float32."
        )
    return log_probs


def _as_matrix(output: Any, labels: Labels) -> np.ndarray:
    """Return an array or tensor as float32 [frames, outputs]. Raises InputError if its shape is wrong."""
    if hasattr(output, "detach"):
        output = output.detach().float().cpu().numpy()
    try:
        scores = np.require(output, np.float32, ["C", "W", "E"])
    except (TypeError, ValueError) as error:
        raise InputError(f"The model's output must be numbers, [frames, labels]: {error}") from error
    if scores.shape == (0,) or (scores.ndim == 3 and len(scores) == 1):
        scores = scores[0] if len(scores) else scores.reshape(0, len(labels))
    if scores.ndim != 2:
        raise InputError(
            f"The model's output has shape {list(scores.shape)}, not [frames, labels]. "
            "decode takes one utterance, and decode_batch a list of them."
        )
    outputs = scores.shape[1]
    listed = len(labels)
    if not labels.blank < outputs <= listed or any(labels.written[outputs:]):
        advice = "List every label, the blank too." if outputs > listed else "Are they this model's labels?"
        if len(scores) == listed:
            advice = "Transpose it."
        if outputs == listed + 1:
            advice += f" If the blank is the last output and is not listed, give blank={listed}."
        raise InputError(f"The model's output has {outputs} scores a frame for {listed} labels. {advice}")
    return scores


def _from_non_negative(scores: np.ndarray) -> np.ndarray:
    """Return the log of `scores` if they are probabilities, or `scores` if they are positive logits."""
    if not scores.min() >= 0 or not scores.any():
        return scores
    if np.allclose(scores.sum(axis=1), 1, atol=_SUM_TOLERANCE):
        with np.errstate(divide="ignore"):
            return np.log(scores)
    if np.allclose(np.exp(-scores).sum(axis=1), 1, atol=_SUM_TOLERANCE):
        raise InputError("The model's output looks like negative log-probabilities. Change its sign.")
    if scores.max() <= 1:
        raise InputError(
            "The model's output lies between 0 and 1, but its frames do not add up to 1. "
            "Pass log-probabilities, and cut off any padding."
        )
    return scores


@borrowing_kernel
def _normalize(scores: np.ndarray, blank: int, special: np.ndarray, log_probs: np.ndarray) -> int:
    """Fill `log_probs` with the log-softmax of `scores`. Return the first invalid frame, or -1 if none is."""
    for frame in range(len(scores)):
        row = scores[frame]
        out = log_probs[frame]
        largest = np.float32(-np.inf)
        valid = 0
        for label in range(len(row)):
            largest = row[label] if row[label] > largest else largest
            valid += row[label] < np.inf
        if valid < len(row) or largest == -np.inf:
            return frame
        total = np.float32(log_sum_exp(row, largest))
        for label in range(len(row)):
            out[label] = max(row[label] - total, np.float32(LOG_PROB_FLOOR))
        for label in special:
            out[blank] = log_add(np.float64(out[blank]), np.float64(out[label]))
            out[label] = LOG_PROB_FLOOR
    return -1
