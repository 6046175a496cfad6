"""What a system recognises on the dev set, from which a run chooses between systems and calibrates one."""

import logging
import math
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from e2e.data.manifest import read_manifest
from e2e.evaluation.confidence import right_words
from e2e.evaluation.dataset import EvaluationSet
from e2e.evaluation.scoring.rates import Metric
from e2e.hypothesis import Hypothesis
from e2e.pipeline import stages
from e2e.pipeline.context import RunContext
from e2e.pipeline.stage_ids import StageId
from e2e.pipeline.systems import System
from e2e.recognizers.base import Recognizer
from e2e.recognizers.calibration import Calibration
from e2e.recognizers.neural import NeuralRecognizer

log = logging.getLogger(__name__)

_FIRST_BATCH_CLIPS = 4
_WARM_UP_SECONDS = 2


def recognize_in_order(
    recognizer: Recognizer, manifest: Path, seconds: float, skipped: int = 0
) -> tuple[list[str], float]:
    """Recognise a manifest's clips after the first `skipped`, for about `seconds` and at least one batch.

    Returns their scored texts, and the time that one clip takes in a batch.
    """
    data = EvaluationSet(manifest, recognizer)
    recognizer.recognize([data.clip(0, _WARM_UP_SECONDS)])
    started = time.perf_counter()
    texts: list[str] = []
    clip_seconds = 0.0
    size = _FIRST_BATCH_CLIPS
    while size > 0 and (positions := range(len(data))[skipped + len(texts) :][:size]):
        hypotheses = recognizer.recognize([data.clip(position) for position in positions])
        texts += map(data.scored_text, positions, hypotheses)
        elapsed = time.perf_counter() - started
        clip_seconds = elapsed / len(texts)
        size = math.floor(min(recognizer.settings.batch_size, (seconds - elapsed) / clip_seconds))
    return texts, clip_seconds


def dev_errors(context: RunContext, stage: StageId, system: System, dev: Path) -> np.ndarray:
    """Score a system on `dev` as a stage of the run, and return its errors in each clip."""

    def work() -> list[str]:
        texts = _recognize_dev(context, system, dev)
        _, rate = count_errors(context, dev, texts)
        metric = context.metric.upper() if context.metric else "error rate"
        log.info(f"The dev {metric} is {rate:.2%} on {len(texts):,} utterances.")
        return texts

    return count_errors(context, dev, context.run_stage(stage, [system.model, dev], [], work))[0]


def _recognize_dev(context: RunContext, system: System, manifest: Path) -> list[str]:
    """Return the scored text of each of the manifest's clips."""
    recognizer = stages.open_system(context, system)
    data = context.models.encodings(system.model, recognizer, manifest).data
    hypotheses = _hypotheses(context, system, manifest)
    return [data.scored_text(position, hypotheses[position]) for position in range(len(data))]


def count_errors(context: RunContext, manifest: Path, texts: Sequence[str]) -> tuple[np.ndarray, float]:
    """Return the errors in each of the `texts` of the manifest's first clips, and their error rate."""
    normalize = context.base_normalizer
    references = [normalize(each.text) for each in read_manifest(manifest)[: len(texts)]]
    counted = Metric.for_references(references, context.metric)
    errors = counted.errors(references, texts)
    return errors, float(errors.sum() / max(counted.lengths(references).sum(), 1))


def fit_calibration(context: RunContext, system: System, manifest: Path) -> Calibration | None:
    """Fit the confidences of an uncalibrated system. Returns None if it writes no word on the manifest."""
    recognizer = stages.open_system(context, system)
    assert isinstance(recognizer, NeuralRecognizer)
    encodings = context.models.encodings(system.model, recognizer, manifest)
    hypotheses = _hypotheses(context, system, manifest)
    features = []
    is_right = []
    for positions, batch in encodings:
        for position, encoding in zip(positions, batch, strict=True):
            best = hypotheses[position]
            # A numeral may be right though the reference spells it out.
            if best.words and not any(map(str.isdigit, best.text)):
                words = [word.text for word in best.words]
                features.append(recognizer.confidence_features(encoding, best, recognizer.settings))
                is_right.append(
                    right_words(words, encodings.data.references[position], recognizer.normalizer)
                )
    return Calibration.fit(np.concatenate(features), np.concatenate(is_right)) if features else None


def _hypotheses(context: RunContext, system: System, manifest: Path) -> dict[int, Hypothesis]:
    """Return the hypothesis at each position of the manifest. Choosing and calibrating share one search."""
    key = system, manifest
    if key not in context.models.hypotheses:
        recognizer = stages.open_system(context, system)
        context.models.hypotheses[key] = {
            position: hypothesis
            for positions, batch in context.models.encodings(system.model, recognizer, manifest)
            for position, hypothesis in zip(
                positions, recognizer.decode(batch, recognizer.settings), strict=True
            )
        }
    return context.models.hypotheses[key]
