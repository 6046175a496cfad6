"""Self-training: a trained model labels the unlabelled audio, and goes on learning from its surest labels."""

import hashlib
import json
import logging
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from e2e.data.manifest import read_manifest, write_manifest
from e2e.data.workspace import content_digest
from e2e.evaluation.progress import format_duration
from e2e.pipeline import stage_ids, stages
from e2e.pipeline.context import RunContext
from e2e.pipeline.dev_scores import dev_errors
from e2e.pipeline.profile import total_seconds
from e2e.pipeline.pseudo_labels import confident_labels, write_pseudo_labels
from e2e.pipeline.systems import System
from e2e.training.config import FitConfig

log = logging.getLogger(__name__)

NAME = "self-training"
"""The name of its folders in the run."""
SHARE_OF_TRAINING = 0.4
_LABELLING_SHARE = 0.35  # of the time for self-training
_KEPT_SHARE = 0.6  # of the labelled audio, by confidence
_MAX_LABELLED_RATIO = 10  # to the transcribed audio, which more would drown out


def self_train(
    context: RunContext,
    teacher: System,
    teacher_errors: np.ndarray,
    *,
    recipe: Path,
    config_for: Callable[[float | None], FitConfig],
    seconds: float | None,
    validation: Path,
    dev: Path,
) -> tuple[System, np.ndarray, float] | None:
    """Return the student with its errors in each `dev` clip and its time, or None if dev does not gain.

    Args:
        teacher: The trained system. The student starts from its model.
        config_for: Gives the changes to the `recipe`, for the seconds that training has.
        seconds: The time for labelling and training together, if there is a limit.
        validation: The manifest that training validates on.
    """
    layout = context.layout
    data = layout.training_data(NAME)
    audio = hashlib.sha256(json.dumps([each.stage_input for each in context.unlabeled]).encode()).hexdigest()

    def label() -> tuple[int, float, float | None]:
        started = time.monotonic()
        journal = data / f"labels-{content_digest([teacher.model])}.jsonl"
        write_pseudo_labels(
            context,
            stages.open_system(context, teacher),
            context.unlabeled,
            journal,
            _LABELLING_SHARE * seconds if seconds else np.inf,
            _MAX_LABELLED_RATIO * context.profile.seconds,
        )
        labels = confident_labels(context, journal, _KEPT_SHARE)
        log.info(
            f"The model is confident of {len(labels):,} segments, with "
            f"{format_duration(total_seconds(labels))} of speech."
        )
        write_manifest(data / "dev.jsonl", read_manifest(validation))
        write_manifest(data / "train.jsonl", [*context.profile.utterances, *labels])
        spent = time.monotonic() - started
        return len(labels), spent, seconds and max(seconds - spent, _LABELLING_SHARE * seconds)

    inputs = [teacher.model, *map(layout.manifest, ("train", "dev", "test")), audio]
    count, labelling_seconds, left = context.run_stage(
        stage_ids.PSEUDO_LABEL, inputs, [data / "train.jsonl"], label
    )
    if not count:
        log.info("There are no confident pseudo-labels, so the run goes on without them.")
        return None
    folder = layout.training(NAME)
    stage = stage_ids.SELF_TRAIN.lasting(left) if left else stage_ids.SELF_TRAIN
    spent = stages.train_network(
        context, stage, recipe, config_for(left), data=data, folder=folder, start=teacher.model
    )
    student = System(teacher.id, folder / "model.e2e")
    errors = dev_errors(context, stage_ids.SCORE_SELF_TRAINED, student, dev)
    counts = f"{errors.sum():,} errors on dev, against {teacher_errors.sum():,} without them"
    if errors.sum() >= teacher_errors.sum():
        log.info(f"The pseudo-labels did not help ({counts}), so the run keeps the earlier model.")
        return None
    log.info(f"The pseudo-labels helped ({counts}), so the run keeps the new model.")
    return student, errors, labelling_seconds + spent
