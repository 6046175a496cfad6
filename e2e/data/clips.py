"""Reading the audio of a manifest's utterance."""

import math

from e2e.audio.reading import Clip, read_audio
from e2e.data.manifest import Utterance


def read_clip(utterance: Utterance, sample_rate: int, most_seconds: float = math.inf) -> Clip:
    """Return an utterance's audio at `sample_rate`, cut off after `most_seconds`."""
    seconds = utterance.duration
    if most_seconds != math.inf:
        seconds = min(seconds or math.inf, most_seconds)
    samples = read_audio(utterance.audio, sample_rate, utterance.offset, seconds, utterance.channel)
    return Clip(samples, utterance.id, utterance.speaker)
