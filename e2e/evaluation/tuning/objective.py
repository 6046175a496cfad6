"""What tuning minimises: the errors on a dev set, which is encoded once for all trials."""

import hashlib
import logging
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from e2e.evaluation.dataset import LONG_SECONDS, Dataset, digest, file_digest
from e2e.evaluation.progress import Progress
from e2e.evaluation.report.charts import save_png, tuning_chart
from e2e.evaluation.scoring.rates import Metric
from e2e.evaluation.tuning.trials import Ranges, Record, Trial, Weights, read_record
from e2e.recognizers.base import Recognizer
from e2e.search.settings import SearchSettings
from lm.errors import InputError, some

log = logging.getLogger(__name__)


class Objective:
    """A function from the weights in `ranges` to errors, whose answers are kept in the file `path`.

    `silence` are the settings that switch the LMs off.
    """

    def __init__(
        self,
        recognizer: Recognizer,
        manifest: str | Path,
        path: Path,
        ranges: Ranges,
        silence: dict[str, Any],
    ) -> None:
        self.recognizer, self.path, self.ranges, self.silence = recognizer, path, ranges, silence
        self.data = Dataset(manifest, recognizer)
        if long := [self.data.utterances[position].id for position in self.data.long]:
            raise InputError(
                f"{manifest}: tuning takes clips of up to {LONG_SECONDS} s. Cut {some(long)} with e2e align."
            )
        self.metric = Metric.suiting(self.data.references)
        self.lengths = self.metric.lengths(self.data.references)
        self.record = self._resume(_fingerprint(recognizer, self.data, ranges))

    def settings(self, weights: Weights, muted: bool) -> SearchSettings:
        return self.recognizer.settings.updated(**weights | (self.silence if muted else {}))

    def run(self, weights: Weights, muted: bool) -> Trial:
        if trial := self.record.find(weights, muted):
            return trial
        order, encoded = self._encoded
        texts = self.recognizer.decode_texts(encoded, self.settings(weights, muted))
        hypotheses = [self.recognizer.normalizer(texts[position]) for position in order]
        trial = Trial(weights, muted, self.metric.errors(self.data.references, hypotheses))
        self.record.trials.append(trial)
        self.record.save(self.path)
        return trial

    def keep(self, chosen: Trial) -> None:
        self.record.chosen = self.record.trials.index(chosen)
        self.record.save(self.path)
        if chart := tuning_chart(self.record.outline()):
            save_png(chart, self.path.with_suffix(".png"))

    @cached_property
    def _encoded(self) -> tuple[np.ndarray, list[Any]]:
        """Where each utterance of the manifest lies among the encodings, and those, sorted by length."""
        positions, encoded, progress = [], [], Progress()
        for batch, clips in self.data.batches():
            positions += batch
            encoded += self.recognizer.encode(clips)
            progress(f"Encoded {len(encoded):,} of {len(self.data):,} utterances.")
        return np.argsort(positions), encoded

    def _resume(self, inputs: str) -> Record:
        try:
            if self.path.exists() and (record := read_record(self.path)).inputs == inputs:
                log.info(f"Reusing {len(record.trials)} trials from {self.path}.")
                return record
        except InputError as error:
            log.warning(f"{error} Starting afresh.")
        return Record(inputs, self.metric.name, int(self.lengths.sum()))


def _fingerprint(recognizer: Recognizer, data: Dataset, ranges: Ranges) -> str:
    """Names all that a trial's errors depend on, besides its weights."""
    config, arrays = recognizer.state()
    tensors = {name: hashlib.sha256(array.tobytes()).hexdigest() for name, array in arrays.items()}
    settings = asdict(recognizer.resolve(recognizer.settings))
    for name in ("lm", "neural_lm", "grammar"):
        if settings[name] and Path(settings[name]).is_file():
            settings[name] = file_digest(settings[name])
    del settings["batch_size"], settings["threads"], settings["device"]
    order = [(u.id, u.speaker, u.duration) for u in data.utterances]
    return digest([recognizer.kind, config, tensors, settings, sorted(ranges), data.fingerprint, order])
