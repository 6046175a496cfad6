"""The diarizers that ``--speakers``, ``--speaker-model``, ``--voices`` and ``--turns`` select."""

from pathlib import Path

from e2e.speakers.base import Diarizer
from lm.support.errors import InputError


def make_diarizer(
    speakers: int | str | None = None,
    speaker_model: str | Path | None = None,
    voices: str | Path | None = None,
    turns: str | Path | None = None,
    threads: int | None = None,
) -> Diarizer | None:
    """Return the diarizer for the options of `Recognizer.transcribe`, or None if none of them is given."""
    if all(option is None for option in (speakers, speaker_model, voices, turns)):
        return None
    from e2e.speakers.diarizer import AUTO, EmbeddingDiarizer
    from e2e.speakers.model import DEFAULT_MODEL
    from e2e.speakers.rttm_diarizer import RttmDiarizer
    from e2e.speakers.voices import find_voice_samples

    if turns is None:
        samples = None if voices is None else find_voice_samples(voices)
        count = AUTO if speakers is None else speakers
        return EmbeddingDiarizer(count, speaker_model or DEFAULT_MODEL, samples, threads)
    if speakers not in (None, AUTO) or speaker_model or voices:
        raise InputError(
            "--turns already says who spoke when. Leave out --speakers, --speaker-model and --voices."
        )
    return RttmDiarizer(turns)
