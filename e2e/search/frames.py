"""A model's output, checked and turned into log-probabilities."""

from typing import Any

import numpy as np

from e2e.search.arithmetic import log_add, log_total
from e2e.search.inlining import borrowing_kernel
from e2e.search.labels import Labels
from lm.support.errors import InputError

FLOOR = -1e4
"""Stands in for log 0, so that some path always exists and differences stay numbers."""


def read_frames(output: Any, labels: Labels) -> np.ndarray:
    """Float32 log-probabilities [frames, labels] from log-probabilities, logits or probabilities.

    Special labels write nothing, just as the blank, so their probability goes to the blank. Those at the
    end may have no output: tokenizers add ``<s>`` and ``</s>`` after the model has been sized.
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
    outputs, listed = scores.shape[1], len(labels)
    if not labels.blank < outputs <= listed or any(labels.written[outputs:]):
        advice = "Transpose it." if len(scores) == listed else "List every label, the blank too."
        if outputs == listed + 1:
            advice += f" If the blank is the last output and is not listed, give blank={listed}."
        raise InputError(f"The model's output has {outputs} scores a frame for {listed} labels. {advice}")
    return scores


def _from_non_negative(scores: np.ndarray) -> np.ndarray:
    """Tell probabilities from logits that happen to be positive."""
    if not scores.min() >= 0 or not scores.any():
        return scores
    if np.allclose(scores.sum(axis=1), 1, atol=0.02):
        with np.errstate(divide="ignore"):
            return np.log(scores)
    if np.allclose(np.exp(-scores).sum(axis=1), 1, atol=0.02):
        raise InputError("The model's output looks like negative log-probabilities. Change its sign.")
    if scores.max() <= 1:
        raise InputError(
            "The model's output lies between 0 and 1, but its frames do not add up to 1. "
            "Pass log-probabilities, and cut off any padding."
        )
    return scores


@borrowing_kernel
def _normalize(scores: np.ndarray, blank: int, special: np.ndarray, log_probs: np.ndarray) -> int:
    """Fill `log_probs` with the log-softmax of `scores`. Returns the first frame that has none, or -1."""
    for frame in range(len(scores)):
        row, out = scores[frame], log_probs[frame]
        largest, numbers = np.float32(-np.inf), 0
        for label in range(len(row)):
            largest = row[label] if row[label] > largest else largest
            numbers += row[label] < np.inf
        if numbers < len(row) or largest == -np.inf:
            return frame
        total = np.float32(log_total(row, largest))
        for label in range(len(row)):
            out[label] = max(row[label] - total, np.float32(FLOOR))
        for label in special:
            out[blank] = log_add(np.float64(out[blank]), np.float64(out[label]))
            out[label] = FLOOR
    return -1
