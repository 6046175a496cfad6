"""The evaluation harness: decode a manifest with a recogniser of any kind, and score the hypotheses."""

import logging
import time
from collections.abc import Callable
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any

from e2e.audio.recording import Recording
from e2e.data.manifest import Utterance
from e2e.evaluation.encodings import EncodedSet
from e2e.evaluation.progress import ProgressLogger
from e2e.evaluation.report.examples import example_media
from e2e.evaluation.results import Evaluation, write_evaluation
from e2e.evaluation.scoring.rates import Pair, Scores
from e2e.evaluation.tuning.trials import read_record, trials_path
from e2e.formats.json_formats import word_as_json
from e2e.hypothesis import Hypothesis
from e2e.recognizers.base import Recognizer
from e2e.recognizers.runs import locate
from e2e.transcription.stitching import join_hypotheses
from e2e.transcription.transcriber import Transcriber
from lm.support.errors import InputError
from lm.support.versioned_json import read_versioned

log = logging.getLogger(__name__)

HISTORY_VERSION = 1
_EXAMPLE_COUNT = 5  # the worst utterances, whose audio and spectrograms the report shows
_MAX_EXAMPLE_SECONDS = 60
_WARM_UP_SECONDS = 3


def evaluate(
    recognizer: Recognizer,
    manifest: str | Path | EncodedSet,
    out: str | Path | None,
    name: str | None = None,
    model: str | Path | None = None,
    config: str | Path | None = None,
    metric: str | None = None,
) -> Evaluation:
    """Decode a manifest with `recognizer.settings`, score it, and write the folder `out` unless it is None.

    `model` and `config` are the files that the recogniser came from. The training history and the
    tuning trials that lie beside them are copied into the result, for the report to draw. `metric` names
    the headline error rate, which by default suits the script.
    """
    folder = None if out is None else Path(out)
    if folder and folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file. Name a folder for the results.")
    settings = recognizer.resolve(recognizer.settings)
    name = name or (folder.resolve().name if folder else str(model or recognizer.kind))
    if model:
        model, config = locate(model, config)
    encodings = EncodedSet.of(manifest, recognizer, keep=False)
    data = encodings.data
    hypotheses, decode_seconds = _decode(recognizer, encodings)
    data.warn_of_unscored_text(hypotheses)
    texts = [data.scored_text(position, hypothesis) for position, hypothesis in enumerate(hypotheses)]
    rows_and_texts = zip(data.utterances, texts, strict=True)
    scores = Scores([Pair(row.id, row.text, text, row.speaker) for row, text in rows_and_texts], metric)
    audio_seconds = sum(data.seconds)
    result = {
        "name": name,
        **scores.summary(),
        "rtf": decode_seconds / audio_seconds if audio_seconds else 0.0,
        "decode_seconds": decode_seconds,
        "audio_seconds": audio_seconds,
        "settings": asdict(settings),
        "kind": recognizer.kind,
        "model": model and str(Path(model).resolve() if Path(model).exists() else model),
        "origin": recognizer.origin and asdict(recognizer.origin),
        "normalizer": asdict(recognizer.normalizer),
        "manifest": str(data.manifest.resolve()),
        "data_fingerprint": data.fingerprint,
        "conditions": data.conditions.stored() if data.conditions else None,
        "enhancement": data.conditions.enhancer and ",".join(data.conditions.enhancer.methods),
        "training": _read_or_warn(_training_history, model),
        "tuning": _read_or_warn(_tuning_trials, config),
    }
    by_id = {row.id: hypothesis for row, hypothesis in zip(data.utterances, hypotheses, strict=True)}
    if folder is None:
        return Evaluation(None, result, scores, {}, by_id)
    examples = {
        data.utterances[position].id: example_media(
            recognizer, data.clip(position), encodings.at(position), hypotheses[position]
        )
        for position in scores.worst(_EXAMPLE_COUNT)
        if data.seconds[position] <= min(_MAX_EXAMPLE_SECONDS, data.max_clip_seconds)
    }
    rows = map(_hypothesis_row, data.utterances, data.seconds, texts, hypotheses)
    write_evaluation(folder, result, examples, rows)
    return Evaluation(folder, result, scores, examples, by_id)


def _decode(recognizer: Recognizer, encodings: EncodedSet) -> tuple[list[Hypothesis], float]:
    """Return the hypotheses in the manifest's order, and the seconds that it took from samples to words.

    Short utterances are decoded in batches, and long ones by long-form transcription. With ``--chunk``,
    every utterance is streamed instead.
    """
    _warm_up(recognizer, encodings)
    data = encodings.data
    is_streaming = recognizer.settings.chunk is not None
    hypotheses: dict[int, Hypothesis] = {}
    seconds = 0.0
    progress = ProgressLogger()
    if not is_streaming:
        for positions, encoded in encodings:
            start = time.perf_counter()
            batch = recognizer.decode(encoded, recognizer.settings)
            seconds += time.perf_counter() - start
            hypotheses.update(zip(positions, batch, strict=True))
            progress(f"Decoded {len(hypotheses):,} of {len(data):,} utterances.")
        seconds += encodings.seconds
    transcriber = Transcriber(recognizer)
    for position in range(len(data)) if is_streaming else data.long_positions:
        start = time.perf_counter()
        recording = data.recording(position)
        try:
            if is_streaming:
                hypotheses[position] = _decode_streaming(transcriber, recording)
            else:
                hypotheses[position] = transcriber.transcribe(recording)
        except InputError as error:
            data.raise_for_bad_audio(error)
        seconds += time.perf_counter() - start
        progress(f"Decoded {len(hypotheses):,} of {len(data):,} utterances.")
    return [hypotheses[position] for position in range(len(data))], seconds


def _decode_streaming(transcriber: Transcriber, recording: Recording) -> Hypothesis:
    """Feed a recording to a stream block by block, and join the final results."""
    stream = transcriber.stream()
    results = chain(*map(stream.feed, recording.blocks(transcriber.sample_rate)), stream.finish())
    return join_hypotheses([result.hypothesis for result in results if result.final])


def _warm_up(recognizer: Recognizer, encodings: EncodedSet) -> None:
    """Decode one clip before the clock starts, since the first call loads LMs and compiles kernels."""
    short = encodings.data.short_positions
    position = short[len(short) // 2] if short else encodings.data.long_positions[0]
    recognizer.decode([encodings.at(position, _WARM_UP_SECONDS)], recognizer.settings)


def _hypothesis_row(
    utterance: Utterance, seconds: float, scored_text: str, hypothesis: Hypothesis
) -> dict[str, Any]:
    """Return an utterance's line of ``hyp.jsonl``."""
    row: dict[str, Any] = {"id": utterance.id, "text": scored_text}
    if hypothesis.text != scored_text:
        row["written"] = hypothesis.text
    row |= {
        "reference": utterance.text,
        "speaker": utterance.speaker,
        "audio_filepath": utterance.audio,
        "offset": utterance.offset,
        "duration": seconds,
        **_score_and_parts(hypothesis),
        "words": list(map(word_as_json, hypothesis.words)),
    }
    if hypothesis.nbest:
        row["nbest"] = [{"text": other.text, **_score_and_parts(other)} for other in hypothesis.nbest]
    return row


def _score_and_parts(hypothesis: Hypothesis) -> dict[str, Any]:
    parts = {name: float(part) for name, part in hypothesis.parts.items()}
    return {"score": float(hypothesis.score), "parts": parts}


def _read_or_warn(read: Callable[[Path], Any], source: str | Path | None) -> Any:
    """Return `read(source)`, or None for a damaged file, which only costs the report a chart."""
    try:
        return read(Path(source)) if source else None
    except InputError as error:
        log.warning(f"{error} The report will do without it.")
        return None


def _training_history(model: Path) -> dict[str, Any] | None:
    """Read the ``history.json`` beside a ``model.e2e``. It does not describe the folder's other models."""
    path = model.with_name("history.json")
    return read_versioned(path, HISTORY_VERSION) if model.name == "model.e2e" and path.is_file() else None


def _tuning_trials(config: Path) -> dict[str, Any] | None:
    path = trials_path(config)
    return read_record(path).summary() if path.is_file() else None
