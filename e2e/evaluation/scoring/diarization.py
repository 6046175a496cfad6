"""The diarization error rate (DER) and the concatenated minimum-permutation WER (cpWER) of one recording."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from e2e.evaluation.scoring.rates import Metric
from e2e.evaluation.scoring.rules import TextRules
from e2e.formats.segment import Segment, sorted_by_start
from e2e.text.anchors import edit_distance


class DiarizationErrors(NamedTuple):
    """The seconds of each kind of error, and of the reference's speech. Overlap counts for each speaker."""

    missed: float
    false_alarm: float
    confusion: float
    speech: float


def diarization_errors(
    reference: Sequence[Segment],
    hypothesis: Sequence[Segment],
    collar: float = 0.0,
    ignored: Sequence[tuple[float, float]] = (),
) -> DiarizationErrors:
    """Return the parts of the DER (NIST, 2009), with the mapping of speakers that gives the most overlap.

    Args:
        reference: The true turns, each with its times and speaker.
        hypothesis: The turns that were found.
        collar: The seconds on each side of a reference turn's start and end that are not scored.
        ignored: The start and the end of further stretches that are not scored.
    """
    reference, hypothesis = (
        [turn for turn in turns if turn.end != turn.start] for turns in (reference, hypothesis)
    )
    unscored = [*ignored, *((time - collar, time + collar) for turn in reference for time in turn.span)]
    # Between two neighbouring boundaries nothing changes.
    boundaries = np.unique([*unscored, *(turn.span for turn in (*reference, *hypothesis))])
    seconds = np.where(_coverage(unscored, boundaries) > 0, 0.0, np.diff(boundaries))
    true, found = (_activity(turns, boundaries) for turns in (reference, hypothesis))
    rows, columns = _best_assignment(-(true * seconds) @ found.T)
    correct = np.minimum(true[rows], found[columns]).sum(axis=0)
    true_count, found_count = true.sum(axis=0), found.sum(axis=0)
    return DiarizationErrors(
        missed=float(seconds @ np.maximum(true_count - found_count, 0)),
        false_alarm=float(seconds @ np.maximum(found_count - true_count, 0)),
        confusion=float(seconds @ (np.minimum(true_count, found_count) - correct)),
        speech=float(seconds @ true_count),
    )


def permutation_errors(
    reference: Sequence[Segment], hypothesis: Sequence[Segment], rules: TextRules, metric: Metric
) -> tuple[int, int]:
    """Return the errors and the reference's length for the cpWER (Watanabe et al., 2020).

    Each speaker's words are concatenated in order of time, and the speakers are paired so that the errors
    are fewest. The words of a speaker without a partner are all errors.
    """
    true, found = _text_of_each_speaker(reference), _text_of_each_speaker(hypothesis)
    count = max(len(true), len(found))
    true += [""] * (count - len(true))
    found += [""] * (count - len(found))
    true_units = [metric.split(rules(text)) for text in true]
    errors = np.zeros((count, count), np.int64)
    for row, column in np.ndindex(errors.shape):
        errors[row, column] = edit_distance(
            true_units[row], metric.split(rules.match(found[column], true[row]))
        )
    return int(errors[_best_assignment(errors)].sum()), sum(map(len, true_units))


def _best_assignment(costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the columns of the pairing with the least total cost."""
    from scipy.optimize import linear_sum_assignment

    rows, columns = linear_sum_assignment(costs)
    return rows, columns


def _coverage(spans: Sequence[tuple[float, float]], boundaries: np.ndarray) -> np.ndarray:
    """Return how many spans cover each stretch between two boundaries, [stretches]."""
    starts, ends = np.sort(np.reshape(spans, (-1, 2)), axis=0).T
    return np.searchsorted(starts, boundaries[:-1], "right") - np.searchsorted(ends, boundaries[:-1], "right")


def _activity(turns: Sequence[Segment], boundaries: np.ndarray) -> np.ndarray:
    """Return how many turns each speaker has in each stretch, [speakers, stretches]."""
    speakers = _by_speaker(turns)
    activity = np.zeros((len(speakers), len(boundaries[1:])), np.int32)
    for row, own in enumerate(speakers):
        activity[row] = _coverage([turn.span for turn in own], boundaries)
    return activity


def _text_of_each_speaker(segments: Sequence[Segment]) -> list[str]:
    return [" ".join(segment.text for segment in own) for own in _by_speaker(sorted_by_start(segments))]


def _by_speaker(segments: Sequence[Segment]) -> list[list[Segment]]:
    groups = defaultdict(list)
    for segment in segments:
        groups[segment.speaker].append(segment)
    return list(groups.values())
