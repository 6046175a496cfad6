"""The diarizers that ``--speakers``, ``--speaker-model``, ``--voices`` and ``--turns`` select."""

from pathlib import Path

from e2e.speakers.base import Diarizer
from e2e.speakers.diarizer import AUTO, EmbeddingDiarizer
from e2e.speakers.model import DEFAULT_MODEL
from e2e.speakers.rttm_diarizer import RttmDiarizer
from e2e.speakers.voices import find_voice_samples
from lm.support.errors import InputError


def make_diarizer(
    speakers: int | str | None,
    speaker_model: str | Path | None,
    voices: str | Path | None,
    turns: str | Path | None,
    threads: int | None,
) -> Diarizer | None:
    """Return the diarizer for the options of `Recognizer.transcribe`, or None if none of them is given."""
    if turns is None:
        return make_embedding_diarizer(speakers, speaker_model, voices, threads)
    if speakers not in (None, AUTO) or speaker_model or voices:
        raise InputError(
            "--turns already says who spoke when. Leave out --speakers, --speaker-model and --voices."
        )
    return RttmDiarizer(turns)


def make_embedding_diarizer(
    speakers: int | str | None,
    speaker_model: str | Path | None,
    voices: str | Path | None,
    threads: int | None,
) -> EmbeddingDiarizer | None:
    """Return None if no option is given. A model or voices alone mean that the speakers are to be counted."""
    if speakers is None and speaker_model is None and voices is None:
        return None
    samples = None if voices is None else find_voice_samples(voices)
    return EmbeddingDiarizer(
        AUTO if speakers is None else speakers, speaker_model or DEFAULT_MODEL, samples, threads
    )
