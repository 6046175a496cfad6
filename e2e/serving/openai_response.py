"""The bodies of the responses of OpenAI's audio API."""

import math
import zlib
from statistics import fmean
from typing import Any

from starlette.responses import JSONResponse, Response

from e2e.formats.segment import Segment
from e2e.formats.transcript import Transcript
from e2e.hypothesis import Diagnostics, Word
from e2e.search.settings import SearchSettings
from e2e.serving.openai_request import SUBTITLE_FORMATS, AudioRequest

# The response formats that are not JSON, each with our own name for it and its media type.
_TEXT_FORMATS = {"text": ("txt", "text/plain"), "srt": ("srt", "text/plain"), "vtt": ("vtt", "text/vtt")}
_MIN_CONFIDENCE = 1e-6  # keeps a log-probability finite


def build_response(transcript: Transcript, request: AudioRequest, settings: SearchSettings) -> Response:
    """Return the response in the format that was asked for. `settings` are those of the search."""
    if request.format in _TEXT_FORMATS:
        our_format, media_type = _TEXT_FORMATS[request.format]
        return Response(transcript.render(our_format), media_type=media_type)
    return JSONResponse(json_fields(transcript, request, settings))


def json_fields(transcript: Transcript, request: AudioRequest, settings: SearchSettings) -> dict[str, Any]:
    """Return the body of a JSON response, which is also the last event of a streamed one."""
    segments = [segment for segment in transcript.segments if segment.text]
    fields: dict[str, Any] = {"text": transcript.text}
    if segments and transcript.language:
        codes = dict.fromkeys([transcript.language, *(segment.language for segment in segments)])
        fields["languages"] = [{"code": code} for code in codes if code]
    if request.format == "verbose_json":
        spoken = (transcript.language if segments else None) or settings.language or ""
        fields["task"] = settings.task
        fields["language"] = "english" if settings.task == "translate" else spoken
        fields["duration"] = round(transcript.duration, 3)
    if request.format == "diarized_json":
        fields |= {"task": settings.task, "duration": round(transcript.duration, 3)}
        fields["segments"] = [diarized_json(number, segment) for number, segment in enumerate(segments)]
    elif request.format == "verbose_json" or "segment" in request.granularities:
        fields["segments"] = [_segment_json(number, segment) for number, segment in enumerate(segments)]
    if "word" in request.granularities:
        fields["words"] = list(map(_word_json, transcript.words))
    if "logprobs" in request.includes:
        fields["logprobs"] = logprobs_json(transcript.text, transcript.words)
    if "subtitles" in request.includes or request.format in SUBTITLE_FORMATS:
        fields |= {format: transcript.render(format) for format in SUBTITLE_FORMATS}
    return fields


def logprobs_json(text: str, words: tuple[Word, ...]) -> list[dict[str, Any]]:
    """Return each word's log-confidence. A `token` has the space before it, so all join to `text`."""
    entries = []
    position = 0
    for word in words:
        start = text.find(word.text, position)
        token = word.text if start < 0 else text[position:start] + word.text
        position += 0 if start < 0 else len(token)
        entries.append(
            {"token": token, "bytes": list(token.encode()), "logprob": round(_log_confidence(word), 4)}
        )
    return entries


def diarized_json(number: int, segment: Segment) -> dict[str, Any]:
    """Return a segment of ``diarized_json``, which is also an event of a streamed response."""
    return {
        "type": "transcript.text.segment",
        "id": f"seg_{number}",
        **_times_json(*segment.span),
        "text": segment.text,
        "speaker": segment.speaker,
    }


def _word_json(word: Word) -> dict[str, Any]:
    return {"word": word.text, **_times_json(word.start, word.end), "probability": round(word.confidence, 4)}


def _segment_json(number: int, segment: Segment) -> dict[str, Any]:
    """Return a segment of ``verbose_json``. Typed clients need every field, so some are constants."""
    diagnostics = segment.diagnostics or _diagnostics_from_words(segment)
    return {
        "id": number,
        **_times_json(*segment.span),
        "text": segment.text,
        "tokens": list(map(int, segment.tokens)),
        "avg_logprob": round(diagnostics.mean_log_prob, 4),
        "compression_ratio": round(diagnostics.compression_ratio, 4),
        "no_speech_prob": round(diagnostics.no_speech_prob, 4),
        "seek": 0,
        "temperature": 0.0,
        **({"speaker": segment.speaker} if segment.speaker else {}),
    }


def _diagnostics_from_words(segment: Segment) -> Diagnostics:
    """Return the nearest thing to Whisper's diagnostics for a model that has none."""
    text = segment.text.encode()
    return Diagnostics(
        no_speech_prob=0.0,
        mean_log_prob=fmean([_log_confidence(word) for word in segment.words] or [0]),
        compression_ratio=len(text) / len(zlib.compress(text)),
    )


def _log_confidence(word: Word) -> float:
    return math.log(max(word.confidence, _MIN_CONFIDENCE))


def _times_json(start: float, end: float) -> dict[str, float]:
    return {"start": round(start, 3), "end": round(end, 3)}
