"""What tuning minimises: the errors on a dev set, which is encoded once for all trials."""

import hashlib
import logging
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from e2e.evaluation.dataset import LONG_SECONDS, Dataset, digest, file_digest
from e2e.evaluation.encodings import Encodings
from e2e.evaluation.report.charts import save_png, tuning_chart
from e2e.evaluation.scoring.rates import Metric
from e2e.evaluation.tuning.pool import Pool
from e2e.evaluation.tuning.trials import Ranges, Record, Trial, Weights, read_record
from e2e.hypothesis import Hypothesis
from e2e.recognizers.base import Recognizer
from e2e.search.settings import SearchSettings
from lm.support.errors import InputError, some

log = logging.getLogger(__name__)

_POOLED = 8  # hypotheses of each search


class Objective:
    """A function from the weights in `ranges` to errors, whose answers are kept in the file `path`.

    `silence` are the settings that switch the LMs off.
    """

    def __init__(
        self,
        recognizer: Recognizer,
        dev: str | Path | Encodings,
        path: Path,
        ranges: Ranges,
        silence: dict[str, Any],
    ) -> None:
        self.recognizer, self.path, self.ranges, self.silence = recognizer, path, ranges, silence
        self.encodings = Encodings.of(dev, recognizer, keep=True)
        self.data, manifest = self.encodings.data, self.encodings.data.manifest
        if long := [
            u.id for u, s in zip(self.data.utterances, self.data.seconds, strict=True) if s > LONG_SECONDS
        ]:
            raise InputError(
                f"{manifest}: tuning takes clips of up to {LONG_SECONDS} s. Cut {some(long)} with e2e align."
            )
        self.metric = Metric.suiting(self.data.references)
        self.positions = sorted(self.data.short)
        if not self.positions:
            raise InputError(
                f"{manifest}: every clip is over {self.data.longest:g} s. Cut them with e2e align."
            )
        if self.data.long:
            log.info(f"Tuning without the {len(self.data.long)} clips of over {self.data.longest:g} s.")
        self.references = [self.data.references[position] for position in self.positions]
        self.lengths = self.metric.lengths(self.references)
        self.is_slow = recognizer.has_slow_search(recognizer.settings)
        self.pool = Pool(len(self.data))
        self.record = self._resume(_fingerprint(recognizer, self.data, ranges))

    def settings(self, weights: Weights, muted: bool) -> SearchSettings:
        return self.recognizer.settings.updated(**weights | (self.silence if muted else {}))

    def run(self, weights: Weights, muted: bool) -> Trial:
        if trial := self.record.find(weights, muted):
            return trial
        settings, texts = self.settings(weights, muted), dict[int, str]()
        for positions, encoded in self.encodings:
            texts.update(zip(positions, self._texts(positions, encoded, settings, muted), strict=True))
        hypotheses = [texts[position] for position in self.positions]
        trial = Trial(weights, muted, self.metric.errors(self.references, hypotheses))
        self.record.trials.append(trial)
        self.record.save(self.path)
        return trial

    def keep(self, chosen: Trial) -> None:
        self.record.chosen = self.record.trials.index(chosen)
        self.record.save(self.path)
        if chart := tuning_chart(self.record.outline()):
            save_png(chart, self.path.with_suffix(".png"))

    def _texts(
        self, positions: list[int], encoded: list[Any], settings: SearchSettings, muted: bool
    ) -> Iterator[str]:
        if not self.is_slow:
            language = self.recognizer.resolve(settings).language
            for position, text in zip(
                positions, self.recognizer.decode_texts(encoded, settings), strict=True
            ):
                yield self.data.scored_text(position, Hypothesis(text, language=language))
            return
        settings = self.recognizer.resolve(settings)
        settings = settings.updated(nbest=min(_POOLED, settings.beam or 1))
        for position, found in zip(positions, self.recognizer.decode_lists(encoded, settings), strict=True):
            texts = [self.data.scored_text(position, hypothesis) for hypothesis in found]
            errors = self.metric.errors([self.data.references[position]] * len(texts), texts)
            for hypothesis, count in zip(found, errors.tolist(), strict=True) if not muted else ():
                self.pool.add(position, hypothesis, count, settings)
            yield texts[0]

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
    tensors = {
        name: hashlib.sha256(np.ascontiguousarray(array).data).hexdigest() for name, array in arrays.items()
    }
    settings = asdict(recognizer.resolve(recognizer.settings))
    for name in ("lm", "neural_lm", "grammar"):
        if settings[name] and Path(settings[name]).is_file():
            settings[name] = file_digest(settings[name])
    del settings["batch_size"], settings["threads"], settings["device"]
    order = [(u.id, u.speaker, u.duration) for u in data.utterances]
    return digest([recognizer.kind, config, tensors, settings, sorted(ranges), data.fingerprint, order])
