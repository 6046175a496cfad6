"""Which recognised words are right, and how well their confidences find the ones that are not."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from rapidfuzz.distance import Levenshtein

from e2e.evaluation.results import HYPOTHESES_FILE, Evaluation
from e2e.evaluation.scoring.rates import Metric
from lm.support.textfile import numbered_lines

_FIRST_SHARE = 0.25  # of the audio


def right_words(words: Sequence[str], reference: str, normalize: Callable[[str], str]) -> np.ndarray:
    """Return whether each written word matches the normalised `reference` in a Levenshtein alignment."""
    metric = Metric.for_references([reference])
    units = [metric.split(normalize(word)) for word in words]
    word_of_unit = np.repeat(np.arange(len(words)), [len(each) for each in units])
    is_right = np.ones(len(words), bool)
    for edit in Levenshtein.editops(metric.split(reference), [unit for each in units for unit in each]):
        if edit.tag != "delete":
            is_right[word_of_unit[edit.dest_pos]] = False
    return is_right


@dataclass(frozen=True)
class ConfidenceQuality:
    """How well a system's confidences find its errors. A word's doubt is 1 minus its confidence.

    Attributes:
        first_quarter: The share of the errors that lie in the quarter of the audio with the most doubt for
            each second. A random order gives 0.25.
        best_first_quarter: The same for the best possible order of the utterances.
        expected_wrong_words: The sum of all the doubts.
        wrong_words: The words that were substituted or inserted. A deleted word has no confidence.
    """

    first_quarter: float
    best_first_quarter: float
    expected_wrong_words: float
    wrong_words: int

    @classmethod
    def of(cls, evaluation: Evaluation) -> Self | None:
        """Measure an evaluation that was written to a folder. Returns None if it has no errors to find."""
        errors = evaluation.scores.errors
        if evaluation.folder is None or not errors.any():
            return None
        lines = numbered_lines(evaluation.folder / HYPOTHESES_FILE)
        rows = [json.loads(line) for _, line in lines if line.strip()]
        doubts = np.array([sum(1 - word["confidence"] for word in row["words"]) for row in rows])
        seconds = np.array([row["duration"] for row in rows])
        kinds = evaluation.result
        if Metric.for_references([row["reference"] for row in rows]).unit == "word":
            wrong_words = kinds["substitutions"] + kinds["insertions"]
        else:
            written = ([word["text"] for word in row["words"]] for row in rows)
            pairs = zip(written, rows, strict=True)
            wrong_words = sum(int((~right_words(each, row["reference"], str)).sum()) for each, row in pairs)
        return cls(
            first_quarter=first_quarter_share(doubts, errors, seconds),
            best_first_quarter=first_quarter_share(errors, errors, seconds),
            expected_wrong_words=float(doubts.sum()),
            wrong_words=wrong_words,
        )

    def __str__(self) -> str:
        return (
            f"Its confidences expect {self.expected_wrong_words:,.0f} wrong words, and it wrote "
            f"{self.wrong_words:,}. The quarter of the audio that it doubts most holds "
            f"{self.first_quarter:.0%} of its errors (by chance 25%, at best {self.best_first_quarter:.0%})."
        )


def first_quarter_share(doubts: np.ndarray, errors: np.ndarray, seconds: np.ndarray) -> float:
    """Return the share of the errors in the first quarter of the audio, sorted by doubt for each second."""
    order = np.argsort(-doubts / np.maximum(seconds, 1e-3), kind="stable")
    audio_so_far = np.cumsum([0, *seconds[order]])
    errors_so_far = np.cumsum([0, *errors[order]])
    return float(np.interp(_FIRST_SHARE * audio_so_far[-1], audio_so_far, errors_so_far) / errors_so_far[-1])
