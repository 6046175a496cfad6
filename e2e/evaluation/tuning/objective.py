"""The objective that tuning minimises: the errors on a dev set, which is encoded once for all trials."""

import hashlib
import logging
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from e2e.evaluation.dataset import MAX_CLIP_SECONDS, EvaluationSet, digest, file_digest
from e2e.evaluation.encodings import EncodedSet
from e2e.evaluation.report.charts import save_png, tuning_chart
from e2e.evaluation.scoring.rates import Metric
from e2e.evaluation.tuning.mert import NbestPool
from e2e.evaluation.tuning.resampling import supported_ranges
from e2e.evaluation.tuning.trials import Ranges, Trial, TuningRecord, Weights, read_record
from e2e.hypothesis import Hypothesis
from e2e.recognizers.base import Recognizer
from e2e.search.settings import SearchSettings
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)

_MERT_NBEST = 8  # hypotheses of each utterance that a slow trial adds to the pool


class TuningObjective:
    """A memoised function from search weights to the errors that they give on a dev set.

    Args:
        record_path: The file that stores the trials, and from which they are resumed. None stores nothing.
        ranges: The weights to tune. The attribute leaves out those that the dev set is too small for.
        no_lm_settings: The settings that switch the LMs off. It is empty if there is no LM.
        metric: The name of the error rate to minimise, or None for the one that suits the script.
    """

    def __init__(
        self,
        recognizer: Recognizer,
        dev: str | Path | EncodedSet,
        record_path: Path | None,
        ranges: Ranges,
        no_lm_settings: dict[str, Any],
        metric: str | None = None,
    ) -> None:
        self.recognizer = recognizer
        self.record_path = record_path
        self.no_lm_settings = no_lm_settings
        self.encodings = EncodedSet.of(dev, recognizer, keep=True)
        self.data = self.encodings.data
        _check_clip_lengths(self.data)
        self.data.warn_of_unscored_text()
        self.metric = Metric.for_references(self.data.references, metric)
        self.positions = sorted(self.data.short_positions)
        self.references = [self.data.references[position] for position in self.positions]
        self.lengths = self.metric.lengths(self.references)
        self.may_add_ctc = is_transducer_alone(recognizer.resolve(recognizer.settings))
        self.ranges = supported_ranges(ranges, self.references, "ctc_weight" if self.may_add_ctc else None)
        self.is_slow = recognizer.has_slow_search(recognizer.settings)
        self.nbest_pool = NbestPool(len(self.data))
        self.record = self._open_record()

    def settings(self, weights: Weights, without_lm: bool) -> SearchSettings:
        """Return the recogniser's settings with a trial's weights."""
        changes = weights | self.no_lm_settings if without_lm else weights
        return self.recognizer.settings.updated(**changes)

    def run(self, weights: Weights, without_lm: bool) -> Trial:
        """Decode the dev set with these weights, unless the record has that trial already."""
        if trial := self.record.find(weights, without_lm):
            return trial
        settings = self.settings(weights, without_lm)
        texts: dict[int, str] = {}
        for positions, encoded in self.encodings:
            if self.is_slow:
                batch = self._decode_nbest(positions, encoded, settings, add_to_pool=not without_lm)
            else:
                batch = self._decode_best(positions, encoded, settings)
            texts.update(zip(positions, batch, strict=True))
        hypotheses = [texts[position] for position in self.positions]
        trial = Trial(weights, without_lm, self.metric.errors(self.references, hypotheses))
        self.record.trials.append(trial)
        if self.record_path:
            self.record.save(self.record_path)
        return trial

    def finish(self, chosen: Trial) -> None:
        """Mark the chosen trial in the record, and draw the chart of all trials beside its file."""
        self.record.chosen = self.record.trials.index(chosen)
        if self.record_path:
            self.record.save(self.record_path)
            if chart := tuning_chart(self.record.summary()):
                save_png(chart, self.record_path.with_suffix(".png"))

    def _decode_best(
        self, positions: list[int], encoded: list[Any], settings: SearchSettings
    ) -> Iterator[str]:
        """Yield the scored text of each utterance in a batch."""
        language = self.recognizer.resolve(settings).language
        for position, text in zip(positions, self.recognizer.decode_texts(encoded, settings), strict=True):
            yield self.data.scored_text(position, Hypothesis(text, language=language))

    def _decode_nbest(
        self, positions: list[int], encoded: list[Any], settings: SearchSettings, add_to_pool: bool
    ) -> Iterator[str]:
        """Yield the same texts as `_decode_best`, and collect the n-best lists for MERT."""
        settings = self.recognizer.resolve(settings)
        settings = settings.updated(nbest=min(_MERT_NBEST, settings.beam or 1))
        for position, nbest in zip(positions, self.recognizer.decode_lists(encoded, settings), strict=True):
            texts = [self.data.scored_text(position, hypothesis) for hypothesis in nbest]
            if add_to_pool:
                errors = self.metric.errors([self.data.references[position]] * len(texts), texts)
                for hypothesis, count in zip(nbest, errors.tolist(), strict=True):
                    self.nbest_pool.add(position, hypothesis, count, settings)
            yield texts[0]

    def _open_record(self) -> TuningRecord:
        """Return the stored record if its trials hold for these inputs, or else an empty one."""
        path = self.record_path
        fingerprint = _fingerprint(self.recognizer, self.data, self.ranges) if path else ""
        try:
            record = read_record(path) if path and path.exists() else None
            if record and (record.fingerprint, record.metric) == (fingerprint, self.metric.name):
                log.info(f"Reusing {len(record.trials)} trials from {path}.")
                return record
        except InputError as error:
            log.warning(f"{error} Tuning starts again from the first trial.")
        return TuningRecord(fingerprint, self.metric.name, int(self.lengths.sum()))


def is_transducer_alone(resolved: SearchSettings) -> bool:
    """Whether the search is a transducer's without CTC. Tuning may then make it joint decoding."""
    return resolved.search == "transducer" and not resolved.ctc_weight


def _check_clip_lengths(data: EvaluationSet) -> None:
    """Refuse long-form recordings, and tell of the clips that are too long for this model alone."""
    rows = zip(data.utterances, data.seconds, strict=True)
    if too_long := [utterance.id for utterance, seconds in rows if seconds > MAX_CLIP_SECONDS]:
        raise InputError(
            f"{data.manifest}: tuning takes clips of up to {MAX_CLIP_SECONDS} s. "
            f"Cut {abbreviated_list(too_long)} with e2e align."
        )
    limit = f"{data.max_clip_seconds:g} s"
    if not data.short_positions:
        raise InputError(f"{data.manifest}: every clip is over {limit}. Cut them with e2e align.")
    if data.long_positions:
        log.info(f"Tuning without the {len(data.long_positions)} clips of over {limit}.")


def _fingerprint(recognizer: Recognizer, data: EvaluationSet, ranges: Ranges) -> str:
    """Return a hash of all that a trial's errors depend on, besides its weights.

    Stored records hold it, so whatever changes it makes them useless. The runtime (device, precision,
    threads and batch size) belongs to the machine and is left out, so that tuning can resume on another.
    """
    config, arrays = recognizer.state()
    array_digests = {
        name: hashlib.sha256(np.ascontiguousarray(array).data).hexdigest() for name, array in arrays.items()
    }
    resolved = recognizer.resolve(recognizer.settings)
    runtime = asdict(resolved.runtime)
    settings = {name: value for name, value in resolved.for_digest().items() if name not in runtime}
    for name in ("lm", "neural_lm", "grammar", "hotwords_file"):
        if settings.get(name) and Path(settings[name]).is_file():
            settings[name] = file_digest(settings[name])
    order = [(utterance.id, utterance.speaker, utterance.duration) for utterance in data.utterances]
    return digest([recognizer.kind, config, array_digests, settings, sorted(ranges), data.fingerprint, order])
