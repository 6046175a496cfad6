"""The one harness: decode a manifest with a recogniser of any kind, and score the result."""

import logging
import time
from collections.abc import Callable
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any

from e2e.audio.recording import Recording
from e2e.data.manifest import Utterance
from e2e.evaluation.encodings import Encodings
from e2e.evaluation.progress import Progress
from e2e.evaluation.report.examples import example
from e2e.evaluation.results import Evaluation
from e2e.evaluation.scoring.rates import Pair, Scores
from e2e.evaluation.tuning.trials import read_record, trials_path
from e2e.hypothesis import Hypothesis
from e2e.recognizers.base import Recognizer
from e2e.recognizers.runs import locate
from e2e.transcription.formats import word_as_json
from e2e.transcription.transcriber import transcribe_one
from e2e.transcription.transcript import Passage, Transcript
from lm.support.errors import InputError
from lm.support.stored import read_versioned

log = logging.getLogger(__name__)

HISTORY_VERSION = 1
_EXAMPLES, _EXAMPLE_SECONDS = 5, 60
_WARM_UP_SECONDS = 3


def evaluate(
    recognizer: Recognizer,
    manifest: str | Path | Encodings,
    out: str | Path,
    name: str | None = None,
    model: str | Path | None = None,
    config: str | Path | None = None,
) -> Evaluation:
    """Decode with `recognizer.settings`, and write the folder `out`.

    `model` and `config` are the files that the recogniser came from. The training history and the
    tuning trials that lie beside them are copied into the result, for the report to draw.
    """
    out = Path(out)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is a file. Name a folder for the results.")
    settings = recognizer.resolve(recognizer.settings)
    if model:
        model, config = locate(model, config)
    encodings = Encodings.of(manifest, recognizer, keep=False)
    data, (hypotheses, decode_seconds) = encodings.data, _recognize(recognizer, encodings)
    texts = [data.scored_text(position, hypothesis) for position, hypothesis in enumerate(hypotheses)]
    scores = Scores([Pair(u.id, u.text, t, u.speaker) for u, t in zip(data.utterances, texts, strict=True)])
    audio_seconds = sum(data.seconds)
    result = {
        "name": name or out.resolve().name,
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
        "conditions": asdict(data.conditions) if data.conditions else None,
        "training": _optional(_history, model),
        "tuning": _optional(_tuning, config),
    }
    examples = {
        data.utterances[position].id: example(
            recognizer, data.clip(position), encodings.at(position), hypotheses[position]
        )
        for position in scores.worst(_EXAMPLES)
        if data.seconds[position] <= min(_EXAMPLE_SECONDS, data.longest)
    }
    evaluation = Evaluation(out, result, scores, examples)
    evaluation.write(map(_row, data.utterances, data.seconds, texts, hypotheses))
    return evaluation


def _recognize(recognizer: Recognizer, encodings: Encodings) -> tuple[list[Hypothesis], float]:
    """The hypotheses in the manifest's order, and the seconds from samples to words."""
    _warm_up(recognizer, encodings)
    data = encodings.data
    found: dict[int, Hypothesis] = {}
    seconds, progress = 0.0, Progress()
    is_live = recognizer.settings.chunk is not None
    for positions, encoded in () if is_live else encodings:
        start = time.perf_counter()
        hypotheses = recognizer.decode(encoded, recognizer.settings)
        seconds += time.perf_counter() - start
        found.update(zip(positions, hypotheses, strict=True))
        progress(f"Decoded {len(found):,} of {len(data):,} utterances.")
    for position in range(len(data)) if is_live else data.long:
        start, recording = time.perf_counter(), data.recording(position)
        try:
            found[position] = (
                _streamed(recognizer, recording) if is_live else transcribe_one(recognizer, recording)
            ).hypothesis
        except InputError as error:
            data.refuse_bad_audio(error)
        seconds += time.perf_counter() - start
        progress(f"Decoded {len(found):,} of {len(data):,} utterances.")
    return [found[position] for position in range(len(data))], seconds + encodings.seconds * (not is_live)


def _streamed(recognizer: Recognizer, recording: Recording) -> Transcript:
    stream = recognizer.stream()
    fed = [*map(stream.feed, recording.blocks(recognizer.sample_rate)), stream.finish()]
    passages = tuple(Passage(each.start, each.end, each.hypothesis) for each in chain(*fed) if each.final)
    return Transcript(recording, passages[-1].end if passages else 0.0, passages)


def _warm_up(recognizer: Recognizer, encodings: Encodings) -> None:
    """The first clip pays for loading LMs and compiling kernels, so it is not timed."""
    data = encodings.data
    position = data.short[len(data.short) // 2] if data.short else data.long[0]
    recognizer.decode([encodings.at(position, _WARM_UP_SECONDS)], recognizer.settings)


def _row(utterance: Utterance, seconds: float, text: str, hypothesis: Hypothesis) -> dict[str, Any]:
    row = {
        "id": utterance.id,
        "text": text,
        **({"written": hypothesis.text} if hypothesis.text != text else {}),
        "reference": utterance.text,
        "speaker": utterance.speaker,
        "audio_filepath": utterance.audio,
        "offset": utterance.offset,
        "duration": seconds,
        **_evidence(hypothesis),
        "words": list(map(word_as_json, hypothesis.words)),
    }
    if hypothesis.nbest:
        row["nbest"] = [{"text": other.text, **_evidence(other)} for other in hypothesis.nbest]
    return row


def _evidence(hypothesis: Hypothesis) -> dict[str, Any]:
    parts = {name: float(part) for name, part in hypothesis.parts.items()}
    return {"score": float(hypothesis.score), "parts": parts}


def _optional(read: Callable[[Path], Any], source: str | Path | None) -> Any:
    """A damaged side file costs the report a chart; it must not cost the evaluation."""
    try:
        return read(Path(source)) if source else None
    except InputError as error:
        log.warning(f"{error} The report will do without it.")
        return None


def _history(model: Path) -> dict[str, Any] | None:
    """Training writes ``model.e2e``; other models in that folder have no share in its history."""
    path = model.with_name("history.json")
    return read_versioned(path, HISTORY_VERSION) if model.name == "model.e2e" and path.is_file() else None


def _tuning(config: Path) -> dict[str, Any] | None:
    path = trials_path(config)
    return read_record(path).outline() if path.is_file() else None
