"""Speaker identification: matching a recording's speakers to enrolment samples of known voices."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from e2e.audio.recording import Recording, audio_files, open_recording
from e2e.speakers.clustering import Cluster, fisher_ratios, within_variance
from e2e.speakers.model import SpeakerModel
from e2e.speakers.speech import Speech, is_long_enough
from e2e.vad.neural import NeuralVad
from lm.support.errors import InputError

MAX_KNOWN_VOICE_RATIO = 0.85
"""The highest Fisher ratio of a match. Clustering merges only up to about 0.6, within one recording."""
_MIN_SAMPLE_SECONDS = 1.0

VoiceSamples = Mapping[str, Sequence[Recording]]
"""The recordings of each known speaker, by name."""


def find_voice_samples(folder: str | Path) -> VoiceSamples:
    """Return the samples in a folder: ``Ann Lee.wav``, or any number of files in ``Ann Lee/``."""
    if not Path(folder).is_dir():
        raise InputError(
            f"{folder}: is not a folder. --voices takes a folder with samples such as Ann Lee.wav."
        )
    samples = defaultdict(list)
    for path in map(Path, audio_files(str(folder))):
        top, *below = path.relative_to(folder).parts
        samples[top if below else path.stem].append(open_recording(path))
    return dict(samples)


class Voices:
    """The known speakers, enrolled with one speaker model."""

    def __init__(self, samples: VoiceSamples, model: SpeakerModel) -> None:
        self.names = list(samples)
        self._clusters = [
            Cluster.of(np.concatenate([_embeddings(sample, model) for sample in own]))
            for own in samples.values()
        ]

    def ratios(self, speakers: Sequence[Cluster]) -> np.ndarray:
        """Return the Fisher ratios, [speakers, voices]. A lower one is a better match."""
        return fisher_ratios(speakers, self._clusters, within_variance([*speakers, *self._clusters]))

    def identify(self, speakers: Sequence[Cluster]) -> list[str | None]:
        """Return each speaker's name, or None for an unknown voice. No name is given twice."""
        names: list[str | None] = [None] * len(speakers)
        ratios = self.ratios(speakers)
        while ratios.min() <= MAX_KNOWN_VOICE_RATIO:
            speaker, voice = np.unravel_index(ratios.argmin(), ratios.shape)
            names[speaker] = self.names[voice]
            ratios[speaker] = ratios[:, voice] = np.inf
        return names


def _embeddings(sample: Recording, model: SpeakerModel) -> np.ndarray:
    speech = Speech.read(sample, NeuralVad(), model)
    windows = speech.windows()
    if speech.seconds < _MIN_SAMPLE_SECONDS or not len(windows):
        amount = f"only {speech.seconds:.1f} s of" if speech.seconds else "no"
        raise InputError(
            f"{sample.name}: this voice sample has {amount} speech. Give 5 to 30 s of that person alone."
        )
    return speech.embed(model, windows[is_long_enough(windows)])
