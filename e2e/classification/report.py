"""How well a classifier does on held-out clips: accuracy, mean recall, calibration and confusions."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.stats import binomtest
from sklearn.metrics import confusion_matrix

from e2e.classification.corpus import LabelledClip
from e2e.evaluation.scoring.bootstrap import bootstrap_interval

VERSION = 1
_CALIBRATION_BINS = 10
_MAX_PRINTED_CLASSES = 20
_PRINTED_CONFUSIONS = 10


class ClassificationReport:
    """The scores of held-out clips.

    Args:
        probabilities: What the classifier gave each clip, [clips, labels].
        groups: The number of each clip's speaker or recording. The bootstrap resamples whole groups.
        method: How the clips were held out, in words.
    """

    def __init__(
        self,
        labels: list[str],
        clips: Sequence[LabelledClip],
        probabilities: np.ndarray,
        groups: np.ndarray,
        method: str,
    ) -> None:
        self.labels = labels
        self.method = method
        self._clips = clips
        self._groups = np.unique(groups, return_inverse=True)[1]
        index_of = {label: index for index, label in enumerate(labels)}
        targets = np.array([index_of[clip.label] for clip in clips])
        self._predictions = probabilities.argmax(axis=1)
        self._confidences = probabilities.max(axis=1)
        self._is_right = self._predictions == targets
        self.confusion = confusion_matrix(targets, self._predictions, labels=range(len(labels)))
        self.accuracy, self.accuracy_interval = self._weighted_accuracy(np.ones(len(clips)))
        self.mean_recall, self.mean_recall_interval = self._weighted_accuracy(
            1 / np.bincount(targets)[targets]
        )

    @property
    def calibration_error(self) -> float:
        """The expected calibration error: the mean gap between confidence and accuracy, over ten bins."""
        bins = np.minimum(self._confidences * _CALIBRATION_BINS, _CALIBRATION_BINS - 1).astype(int)
        return float(np.abs(np.bincount(bins, self._confidences - self._is_right)).sum() / len(bins))

    def summary(self) -> dict[str, Any]:
        """Return the content of the report's JSON file."""
        names = "method accuracy accuracy_interval mean_recall mean_recall_interval calibration_error labels"
        scores = {name: getattr(self, name) for name in names.split()}
        return {"version": VERSION, "clips": len(self._clips), **scores, "confusion": self.confusion.tolist()}

    def rows(self) -> Iterator[dict[str, Any]]:
        """Yield each held-out clip with its reference label, the predicted label and the confidence."""
        for clip, prediction, confidence in zip(
            self._clips, self._predictions, self._confidences, strict=True
        ):
            yield {
                "id": clip.utterance.id,
                "label": self.labels[prediction],
                "confidence": round(float(confidence), 4),
                "reference": clip.label,
                "speaker": clip.utterance.speaker,
                "audio_filepath": clip.utterance.audio,
                "offset": clip.utterance.offset,
            }

    def __str__(self) -> str:
        interval = "(95% interval {:.1%} to {:.1%})".format
        lines = [
            f"{len(self._clips):,} clips, from {self.method}",
            f"accuracy           {self.accuracy:6.1%}  {interval(*self.accuracy_interval)}",
            f"mean recall        {self.mean_recall:6.1%}  {interval(*self.mean_recall_interval)}",
            f"calibration error  {self.calibration_error:6.1%}",
            "",
        ]
        lines += self._matrix() if len(self.labels) <= _MAX_PRINTED_CLASSES else self._commonest_confusions()
        return "\n".join(lines)

    def _weighted_accuracy(self, weights: np.ndarray) -> tuple[float, tuple[float, float]]:
        """Return the weighted share of right labels, and its 95% interval.

        The bootstrap has no width without errors or with one group, so it is widened to Wilson's interval.
        """
        weights = weights / weights.min()
        right = np.bincount(self._groups, weights * self._is_right)
        accuracy = min(float(right.sum() / weights.sum()), 1.0)
        low, high = bootstrap_interval(right, np.bincount(self._groups, weights))
        effective_clips = round(weights.sum() ** 2 / (weights**2).sum())
        wilson = binomtest(round(accuracy * effective_clips), effective_clips).proportion_ci(method="wilson")
        return accuracy, (min(low, float(wilson.low)), max(high, float(wilson.high)))

    def _matrix(self) -> Iterator[str]:
        corner = "true \\ predicted"
        table = [[corner, *self.labels, "recall"]]
        for index, (label, row) in enumerate(zip(self.labels, self.confusion, strict=True)):
            table.append([label, *map(str, row), f"{row[index] / row.sum():.1%}" if row.any() else "-"])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        for first, *cells in table:
            yield "  ".join([first.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])

    def _commonest_confusions(self) -> Iterator[str]:
        errors = self.confusion - np.diag(self.confusion.diagonal())
        commonest = sorted(np.argwhere(errors), key=lambda pair: -errors[*pair])[:_PRINTED_CONFUSIONS]
        yield "The commonest confusions:" if commonest else "No classes were confused."
        for true, predicted in commonest:
            yield f"{errors[true, predicted]:6}  {self.labels[true]} was taken for {self.labels[predicted]}"
