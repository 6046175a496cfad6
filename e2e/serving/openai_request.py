"""The fields of a request to OpenAI's audio API. Each is either honoured or refused by name."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from starlette.datastructures import FormData, UploadFile

from e2e.search.hotword_list import brief
from e2e.serving.engine import ClientSettings
from e2e.serving.speakers import REFERENCES_FIELD, voice_samples
from e2e.speakers.voices import VoiceSamples
from e2e.web.errors import ApiError

JSON_FORMATS = ("json", "verbose_json", "diarized_json")
SUBTITLE_FORMATS = ("srt", "vtt")

_NO_VAD_TUNING = "this server's VAD has no such setting"
_UNSUPPORTED_FIELDS = {  # each with the reason
    "chunking_strategy[prefix_padding_ms]": _NO_VAD_TUNING,
    "chunking_strategy[silence_duration_ms]": _NO_VAD_TUNING,
    "chunking_strategy[threshold]": _NO_VAD_TUNING,
}


@dataclass(frozen=True)
class AudioRequest:
    """A request for a transcription or a translation. Any `model` stands for the one that is served.

    Args:
        granularities: Which of ``word`` and ``segment`` are to be listed with their times.
        includes: Which of ``logprobs``, ``subtitles`` and ``progress`` are to be added to the response.
        voices: The samples of the speakers whom the client knows.
    """

    file: UploadFile
    settings: ClientSettings
    format: str
    granularities: Sequence[str]
    includes: Sequence[str]
    stream: bool
    voices: VoiceSamples

    @classmethod
    def from_form(cls, form: FormData, translate: bool) -> Self:
        """Parse and validate a multipart form. Raises `ApiError`, which names the field that is at fault."""
        file = uploaded_file(form)
        _refuse_unsupported(form)
        request = cls(
            file,
            _settings(form, translate),
            format=next(
                iter(_values(form, "response_format", *JSON_FORMATS, "text", *SUBTITLE_FORMATS)), "json"
            ),
            granularities=_values(form, "timestamp_granularities", "word", "segment"),
            includes=_values(form, "include", "logprobs", "subtitles", "progress"),
            stream="true" in _values(form, "stream", "true", "false"),
            voices=voice_samples(_values(form, "known_speaker_names"), _values(form, REFERENCES_FIELD)),
        )
        request._check_format()
        return request

    def _check_format(self) -> None:
        """Refuse what the response would have no place for."""
        if "progress" in self.includes and not self.stream:
            raise ApiError("include[]=progress needs stream=true.", "invalid_value", param="include")
        if self.voices and self.format != "diarized_json":
            message = "known_speaker_names needs the response_format diarized_json."
            raise ApiError(message, "invalid_value", param="known_speaker_names")
        if self.stream or self.format in JSON_FORMATS:
            return
        times = [each for each in self.granularities if each == "word" or self.format == "text"]
        for name, values in (("include", self.includes), ("timestamp_granularities", times)):
            if values:
                message = f"{name}[]={values[0]} needs the response_format json or verbose_json."
                raise ApiError(message, "invalid_value", param=name)


def uploaded_file(form: FormData) -> UploadFile:
    if not isinstance(file := form.get("file"), UploadFile):
        message = "The field file must hold the audio itself, with a file name: curl -F file=@call.wav."
        raise ApiError(message, "missing_file", param="file")
    return file


def _values(form: FormData, name: str, *allowed: str) -> list[str]:
    """Return the texts of a field, with or without ``[]`` after its name. Empty ones count as absent."""
    sent = (*form.getlist(name), *form.getlist(f"{name}[]"))
    texts = [each.strip() for each in sent if isinstance(each, str) and each.strip()]
    for text in texts:
        if allowed and text.lower() not in allowed:
            choices = f"one of {', '.join(allowed)}" if len(allowed) > 1 else allowed[0]
            raise ApiError(f"{name} must be {choices}, not {brief(text)}.", "invalid_value", param=name)
    return [text.lower() for text in texts] if allowed else texts


def _refuse_unsupported(form: FormData) -> None:
    for name, reason in _UNSUPPORTED_FIELDS.items():
        if _values(form, name):
            raise ApiError(f"Leave {name} out: {reason}.", "unsupported_parameter", param=name)
    if not all(map(_is_zero, _values(form, "temperature"))):
        message = "temperature must be 0, since this server searches for the best text and never samples."
        raise ApiError(message, "unsupported_value", param="temperature")


def _is_zero(text: str) -> bool:
    try:
        return float(text) == 0
    except ValueError:
        return False


def _settings(form: FormData, translate: bool) -> ClientSettings:
    language = next(iter(_values(form, "language")), None)
    languages = _values(form, "languages")
    if language and languages not in ([], [language]):
        raise ApiError("Send language or languages, and not both.", "invalid_value", param="languages")
    strategy = _values(form, "chunking_strategy", "auto") + _values(
        form, "chunking_strategy[type]", "server_vad"
    )
    return ClientSettings(
        language=language,
        languages=tuple(languages),
        keywords=tuple(_values(form, "keywords")),
        prompt=" ".join(_values(form, "prompt")),
        translate=translate,
        needs_vad=bool(strategy),
    )
