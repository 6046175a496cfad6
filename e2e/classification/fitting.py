"""Training a classifier: cross-validation, calibration, the final model and the run's files."""

import json
import logging
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax, softmax
from sklearn.model_selection import StratifiedGroupKFold

from e2e.classification.corpus import LabelledClip, read_labelled_clips
from e2e.classification.learners import Learner, LinearProbe, TdnnTrainer
from e2e.classification.model import FILE_NAME
from e2e.classification.report import ClassificationReport
from e2e.outputs.folder import OutputFolder
from e2e.runtime import Runtime
from lm.support.atomic import write_lines, write_text

log = logging.getLogger(__name__)

REPORT_FILE = "classification.json"
PREDICTIONS_FILE = "held-out.jsonl"
_FOLDS = 5
_MAX_LOG_TEMPERATURE = 7.0


def fit_classifier(
    source: Path,
    out: Path,
    *,
    model: str | None = None,
    label_column: str | None = None,
    pattern: str | None = None,
    epochs: int | None = None,
    seed: int = 0,
    runtime: Runtime = Runtime(),
    overwrite: bool = False,
) -> ClassificationReport:
    """Train a classifier, write it into the folder `out`, and return how it does on held-out clips.

    Models that are trained without some clips score those clips. Their scores set the temperature, and make
    the report unless the source has a test set. The model that is kept is then trained on all but that set.

    Args:
        source, label_column, pattern: The clips and their labels, as `read_labelled_clips` takes them.
        model: The model whose frozen encoder is pooled. Without it, a TDNN is trained from scratch.
        epochs: How long a TDNN is trained. The default depends on the number of clips.
    """
    clips = read_labelled_clips(source, label_column, pattern, ignore=out)
    labels = sorted({clip.label for clip in clips})
    index_of = {label: index for index, label in enumerate(labels)}
    targets = np.array([index_of[clip.label] for clip in clips])
    is_test = np.array([clip.is_test for clip in clips])
    training = np.flatnonzero(~is_test)
    utterances = [clip.utterance for clip in clips]
    with OutputFolder(out, overwrite=overwrite, inputs=[source, model]) as folder:
        folder.check([FILE_NAME, REPORT_FILE, PREDICTIONS_FILE])
        log.info(f"Found {len(clips):,} clips in {len(labels):,} classes.")
        unit, groups = holdout_groups(clips)
        folds = [training[fold] for fold in _folds(targets[training], groups[training], seed)]
        learner: Learner
        if model:
            learner = LinearProbe(model, utterances, runtime)
            method = f"{len(folds)}-fold cross-validation that holds out whole {unit}"
        else:
            learner = TdnnTrainer(utterances, runtime, epochs, seed)
            folds = folds[:1]  # each fold costs a training
            method = f"held-out {unit}"

        def logits_without(fold: np.ndarray) -> np.ndarray:
            others = np.setdiff1d(training, fold)
            return learner.logits(learner.train(others, targets[others], labels), fold)

        scored = np.concatenate(folds)
        logits = np.concatenate([logits_without(fold) for fold in folds])
        temperature = fit_temperature(logits, targets[scored])
        classifier = learner.train(training, targets[training], labels)
        if is_test.any():
            scored = np.flatnonzero(is_test)
            logits = learner.logits(classifier, scored)
            method = "the source's test set"
        probabilities = softmax(logits.astype(np.float64) / temperature, axis=1)
        scored_clips = [clips[position] for position in scored]
        report = ClassificationReport(labels, scored_clips, probabilities, groups[scored], method)
        replace(classifier, temperature=temperature).save(out / FILE_NAME)
        write_text(out / REPORT_FILE, json.dumps(report.summary(), ensure_ascii=False, indent=1) + "\n")
        write_lines(out / PREDICTIONS_FILE, (json.dumps(row, ensure_ascii=False) for row in report.rows()))
    return report


def holdout_groups(clips: Sequence[LabelledClip]) -> tuple[str, np.ndarray]:
    """Return what is held out as a whole, and the number of each clip's group.

    That is speakers, or else recordings, or else clips: the first of which every class has at least two.
    So if the label is the speaker, recordings are held out.
    """
    candidates: dict[str, list[str]] = {
        "speakers": [clip.utterance.speaker or clip.utterance.audio for clip in clips],
        "recordings": [clip.utterance.audio for clip in clips],
        "clips": [str(position) for position in range(len(clips))],
    }
    if not any(clip.utterance.speaker for clip in clips):
        del candidates["speakers"]
        log.warning(
            "The speakers are not known, so one voice may be both trained on and held out. Unless the label "
            "is the speaker, expect a lower accuracy for new voices. To hold out whole speakers, add a "
            "column `speaker`, or find them in the paths with --pattern."
        )
    for unit, names in candidates.items():
        names_by_label = defaultdict(set)
        for clip, name in zip(clips, names, strict=True):
            if not clip.is_test:
                names_by_label[clip.label].add(name)
        lone = [label for label, own in names_by_label.items() if len(own) < 2]
        if not lone:
            break
        if unit != "speakers" or any(clip.label != clip.utterance.speaker for clip in clips):
            log.warning(
                f"Whole {unit} cannot be held out, because the class {lone[0]} has only one. "
                f"Expect a lower accuracy for new {unit}."
            )
    return unit, np.unique(names, return_inverse=True)[1]


def _folds(targets: np.ndarray, groups: np.ndarray, seed: int) -> list[np.ndarray]:
    """Divide the clips into folds that keep each group whole, and have about the same share of each class."""
    count = min(_FOLDS, len(np.unique(groups)), np.unique(targets, return_counts=True)[1].max())
    splits = StratifiedGroupKFold(count, shuffle=True, random_state=seed).split(targets, targets, groups)
    with warnings.catch_warnings(action="ignore"):  # of a class that is too small to be in every fold
        return [fold for _, fold in splits if len(fold)]


def fit_temperature(logits: np.ndarray, targets: np.ndarray) -> float:
    """Return the temperature that gives held-out logits [clips, labels] the least cross-entropy (Guo, 2017).

    The targets are smoothed as Platt (1999) does, so that a few clips without an error do not give certainty.
    """
    doubt = 1 / (len(targets) + 2)
    wanted = np.full(logits.shape, doubt / (logits.shape[1] - 1))
    wanted[np.arange(len(targets)), targets] = 1 - doubt

    def cross_entropy(log_temperature: float) -> float:
        return -(wanted * log_softmax(logits / np.exp(log_temperature), axis=1)).sum()

    bounds = -_MAX_LOG_TEMPERATURE, _MAX_LOG_TEMPERATURE
    return float(np.exp(minimize_scalar(cross_entropy, bounds=bounds, method="bounded").x))
