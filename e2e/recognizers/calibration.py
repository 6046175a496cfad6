"""Calibrated word confidences: the probability that a word is right, by logistic regression on dev.

A fine-tuned model is too sure of itself. Scaling its scores (Platt, 1999) mends their level. The further
features, which are those of confidence estimation for ASR (Gillick et al., 1997), also mend their order.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from e2e.hypothesis import Word
from lm.support.errors import InputError

VERSION = 1
FEATURES = ("bias", "log_odds", "other_head", "neighbour", "utterance", "letters", "seconds")
"""A model stores a weight for each. `word_features` defines them, so a change needs a new `VERSION`."""
_UNCALIBRATED = {"log_odds": 1.0}
_MAX_CONFIDENCE = 0.9999
_LOG_ODDS_SCALE = 3.0  # brings log-odds to about the spread of the other features
_TYPICAL_LETTERS = 4
_TYPICAL_SECONDS = 0.35
_MIN_SECONDS = 0.02
_PRIOR_PRECISION = 1.0  # of the Gaussian prior, which keeps a fit on few errors near the model's own scores
_NEWTON_STEPS = 50


def word_features(words: Sequence[Word], other_head: Sequence[Word] | None = None) -> np.ndarray:
    """Return [words, FEATURES] for one utterance. `other_head` is a second head's alignment of its words."""
    own = _log_odds(words)
    other = _log_odds(other_head) if other_head and len(other_head) == len(words) else own
    both = (own + other) / 2
    padded = np.pad(both, 1, mode="reflect")
    letters = np.array([max(1, sum(map(str.isalnum, word.text))) for word in words])
    seconds = np.array([max(_MIN_SECONDS, word.end - word.start) for word in words])
    columns = {
        "bias": np.ones(len(words)),
        "log_odds": own,
        "other_head": other - own,
        "neighbour": np.minimum(padded[:-2], padded[2:]),
        "utterance": np.full(len(words), both.mean()),
        "letters": np.log(letters / _TYPICAL_LETTERS),
        "seconds": np.log(seconds / _TYPICAL_SECONDS),
    }
    return np.column_stack([columns[name] for name in FEATURES])


@dataclass(frozen=True)
class Calibration:
    """The weight of each of `FEATURES` in the scaled log-odds that a word is right."""

    weights: Mapping[str, float]

    @classmethod
    def fit(cls, features: np.ndarray, is_right: np.ndarray) -> Self:
        """Return the most probable weights for the words' `features` [words, FEATURES]."""
        prior = _LOG_ODDS_SCALE * _as_vector(_UNCALIBRATED)
        ridge = _PRIOR_PRECISION * np.eye(len(FEATURES))
        weights = np.zeros(len(FEATURES))
        for _ in range(_NEWTON_STEPS):
            probabilities = _sigmoid(features @ weights)
            gradient = features.T @ (probabilities - is_right) + ridge @ (weights - prior)
            hessian = features.T * (probabilities * (1 - probabilities)) @ features + ridge
            step = np.linalg.solve(hessian, gradient)
            weights -= step / max(1.0, float(np.linalg.norm(step)))  # a longer step may overshoot
        return cls(dict(zip(FEATURES, (weights / _LOG_ODDS_SCALE).round(5).tolist(), strict=True)))

    def probabilities(self, features: np.ndarray) -> np.ndarray:
        return _sigmoid(_LOG_ODDS_SCALE * features @ _as_vector(self.weights))

    def apply(self, words: Sequence[Word], features: np.ndarray) -> tuple[Word, ...]:
        """Return the words with calibrated confidences."""
        confidences = self.probabilities(features).tolist()
        return tuple(replace(word, confidence=each) for word, each in zip(words, confidences, strict=True))

    def to_stored(self) -> dict[str, Any]:
        return {"version": VERSION, "weights": dict(self.weights)}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        if stored["version"] > VERSION:
            raise InputError(f"has a calibration of version {stored['version']}. Upgrade e2e-asr.")
        return cls(stored["weights"])


def _as_vector(weights: Mapping[str, float]) -> np.ndarray:
    return np.array([weights.get(name, 0.0) for name in FEATURES])


def _log_odds(words: Sequence[Word]) -> np.ndarray:
    confidences = np.clip([word.confidence for word in words], 1 - _MAX_CONFIDENCE, _MAX_CONFIDENCE)
    return np.log(confidences / (1 - confidences)) / _LOG_ODDS_SCALE


def _sigmoid(log_odds: np.ndarray) -> np.ndarray:
    return (1 + np.tanh(log_odds / 2)) / 2
