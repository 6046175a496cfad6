"""Speaker labels in the server: its own diarizer, and the one that a request for ``diarized_json`` gets."""

import base64
from collections.abc import Iterable, Sequence
from dataclasses import replace

from e2e.audio.recording import Recording, open_recording
from e2e.speakers.base import Diarizer
from e2e.speakers.diarizer import EmbeddingDiarizer
from e2e.speakers.filterbank import SAMPLE_RATE
from e2e.speakers.voices import VoiceSamples
from e2e.web.errors import ApiError
from lm.support.errors import InputError

REFERENCES_FIELD = "known_speaker_references"
_MAX_KNOWN_SPEAKERS = 16
_MAX_REFERENCE_SECONDS = 60


def voice_samples(names: Sequence[str], references: Sequence[str]) -> VoiceSamples:
    """Return the samples in a request's `references`, which are data URLs, under their `names`."""
    if len(names) != len(references) or len(names) > _MAX_KNOWN_SPEAKERS:
        message = (
            f"Send one of {REFERENCES_FIELD} for each of known_speaker_names, up to {_MAX_KNOWN_SPEAKERS}."
        )
        raise ApiError(message, "invalid_value", param=REFERENCES_FIELD)
    samples: dict[str, list[Recording]] = {}
    for name, reference in zip(names, references, strict=True):
        header, _, content = reference.partition(",")
        try:
            if not (header.startswith("data:") and header.endswith(";base64")):
                raise ValueError
            audio = base64.b64decode(content, validate=True)
        except ValueError as error:
            message = f"Each of {REFERENCES_FIELD} must be a data URL, such as data:audio/wav;base64,UklGR..."
            raise ApiError(message, "invalid_value", param=REFERENCES_FIELD) from error
        samples.setdefault(name, []).append(replace(open_recording(audio), id=f"the sample of {name}"))
    return samples


class ServerDiarizers:
    """Chooses each request's diarizer. If the server has its `own`, every upload gets speakers."""

    def __init__(self, own: EmbeddingDiarizer | None) -> None:
        self._own = own
        self._on_request = own or EmbeddingDiarizer()

    def for_request(self, is_asked_for: bool, voices: VoiceSamples) -> Diarizer | None:
        """Return a diarizer, or None. This may load the speaker model and enrol voices, so it is slow."""
        if not voices:
            return self._on_request if is_asked_for else self._own
        diarizer = self._on_request.with_voices(voices)
        try:
            _check_lengths(sample for own in voices.values() for sample in own)
            diarizer.check([])
        except InputError as error:
            raise ApiError(str(error), "invalid_value", param=REFERENCES_FIELD) from error
        return diarizer


def _check_lengths(samples: Iterable[Recording]) -> None:
    for sample in samples:
        count = 0
        for block in sample.blocks(SAMPLE_RATE):
            count += len(block)
            if count > _MAX_REFERENCE_SECONDS * SAMPLE_RATE:
                raise InputError(f"{sample.name}: is longer than {_MAX_REFERENCE_SECONDS} s.")
