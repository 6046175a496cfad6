"""The diarizer that finds a recording's speakers by their voices, or by their channels.

audio ─▶ VAD ─▶ windows of 1.5 s ─▶ speaker embeddings ─▶ clustering ─▶ resegmentation ─▶ turns
"""

import logging
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from e2e.audio.recording import Recording
from e2e.speakers.base import Diarization, numbered_name
from e2e.speakers.channels import ChannelLevels
from e2e.speakers.clustering import Cluster, centroids, find_speakers
from e2e.speakers.model import DEFAULT_MODEL, SpeakerModel
from e2e.speakers.resegmentation import resegment
from e2e.speakers.speech import NO_SPEAKER, Speech, is_long_enough, turns_of
from e2e.speakers.voices import Voices, VoiceSamples
from e2e.vad.base import Vad
from lm.support.errors import InputError

log = logging.getLogger(__name__)

AUTO = "auto"
CHANNELS = "channels"
_MIN_SECONDS_FOR_EACH_SPEAKER = 1.0


class EmbeddingDiarizer:
    """A `Diarizer` that clusters speaker embeddings.

    A telephone call with one speaker on each channel is diarized by its channels, without a speaker model.

    Args:
        speakers: The number of speakers, or ``auto`` to find it. ``channels`` takes each channel for one
            speaker, without checking that the channels take turns.
        model: The speaker model, or its name. A name is opened only when a model is needed.
        voices: Samples of known speakers, whose names replace the numbers.
        threads: The number of threads for a model that is opened here.
    """

    def __init__(
        self,
        speakers: int | str = AUTO,
        model: SpeakerModel | str | Path = DEFAULT_MODEL,
        voices: VoiceSamples | None = None,
        threads: int | None = None,
    ) -> None:
        is_count = isinstance(speakers, int | np.integer) and not isinstance(speakers, bool) and speakers > 0
        if not is_count and speakers not in (AUTO, CHANNELS):
            raise InputError(f"--speakers is {AUTO}, {CHANNELS} or a number from 1 up, not {speakers!r}.")
        self._speakers = speakers
        self._count = int(speakers) if is_count else None
        self._model_or_name = model
        self._voice_samples = voices
        self._threads = threads

    @property
    def _trusts_channels(self) -> bool:
        return self._speakers == CHANNELS

    @cached_property
    def model(self) -> SpeakerModel:
        given = self._model_or_name
        return given if isinstance(given, SpeakerModel) else SpeakerModel(given, self._threads)

    @cached_property
    def voices(self) -> Voices | None:
        return Voices(self._voice_samples, self.model) if self._voice_samples else None

    def with_voices(self, voices: VoiceSamples) -> "EmbeddingDiarizer":
        """Return a diarizer that shares this one's model, and knows more `voices`."""
        return EmbeddingDiarizer(self._speakers, self.model, {**(self._voice_samples or {}), **voices})

    def check(self, recordings: Sequence[Recording]) -> None:
        is_asked_for = self._model_or_name != DEFAULT_MODEL or self._voice_samples
        if is_asked_for or any(map(self._needs_model, recordings)):
            self.open_model()

    def open_model(self) -> None:
        """Open the speaker model and enrol the voices now, unless no recording could need them."""
        if self._voice_samples or not (self._trusts_channels or self._count == 1):
            _ = self.model, self.voices

    def diarize(self, recording: Recording, vad: Vad) -> list[Diarization]:
        if (channels := self._separate_channels(recording)) and (found := self._by_channel(channels, vad)):
            log.info(f"{recording.name}: each of its {len(channels)} channels is taken for one speaker.")
            return found
        log.info(f"{recording.name}: finding the speakers.")
        labels, names = self._by_voice(recording, vad)
        if names:
            log.info(f"{recording.name}: the speakers are {', '.join(names)}.")
        return [Diarization(recording, turns_of(labels, names))]

    def _needs_model(self, recording: Recording) -> bool:
        try:
            return not self._trusts_channels and not self._separate_channels(recording)
        except InputError:  # it is reported in its turn
            return False

    def _separate_channels(self, recording: Recording) -> list[Recording]:
        """Return the channels without their crosstalk if each has its own speaker, or else nothing."""
        channels = recording.channels()
        if len(channels) < 2 and self._trusts_channels:
            raise InputError(f"{recording.name}: has only one channel. Use --speakers {AUTO} for it.")
        if len(channels) < 2 or self._count not in (None, len(channels)):
            return []
        levels = ChannelLevels(channels)
        return levels.without_crosstalk() if self._trusts_channels or levels.are_separate() else []

    def _by_channel(self, channels: Sequence[Recording], vad: Vad) -> list[Diarization]:
        """Return each channel's turns, or nothing if the sound on a channel turns out to be no speech."""
        speeches = [Speech.read(each, vad, self.model if self.voices else None) for each in channels]
        if not self._trusts_channels and not all(speech.seconds for speech in speeches):
            return []
        clusters = [self._only_speaker(speech) for speech in speeches]
        return [
            Diarization(channel, turns_of(np.where(speech.is_speech, 0, NO_SPEAKER), [name]))
            for channel, speech, name in zip(channels, speeches, self._names(clusters), strict=True)
        ]

    def _by_voice(self, recording: Recording, vad: Vad) -> tuple[np.ndarray, list[str]]:
        """Return each frame's speaker and the speakers' names, in the order in which they first speak."""
        speech = Speech.read(recording, vad, self.model if self.voices or self._count != 1 else None)
        windows = speech.windows()
        count = self._count
        if count and count > max(1, min(len(windows), speech.seconds / _MIN_SECONDS_FOR_EACH_SPEAKER)):
            raise InputError(
                f"{recording.name}: has {speech.seconds:.1f} s of speech, which is too little to tell "
                f"{count:,} speakers apart. Give fewer, or --speakers {AUTO}."
            )
        if count == 1 or not len(windows):
            names = self._names([self._only_speaker(speech)]) if speech.seconds else []
            return np.where(speech.is_speech, 0, NO_SPEAKER), names
        embeddings = speech.embed(self.model, windows)
        clusters = find_speakers(embeddings[is_long_enough(windows, count or 1)], count)
        labels = resegment(speech, self.model, windows, embeddings, centroids(clusters))
        labels, order = _by_first_appearance(labels)
        if count and len(order) < count:
            log.warning(f"{recording.name}: only {len(order)} of the {count} speakers could be told apart.")
        return labels, self._names([clusters[index] for index in order])

    def _only_speaker(self, speech: Speech) -> Cluster | None:
        """Return the embeddings of speech that is all one speaker's, if there are voices to compare with."""
        if not self.voices or not len(windows := speech.windows()):
            return None
        return Cluster.of(speech.embed(self.model, windows[is_long_enough(windows)]))

    def _names(self, speakers: Sequence[Cluster | None]) -> list[str]:
        names = [numbered_name(index) for index in range(len(speakers))]
        embedded = {index: speaker for index, speaker in enumerate(speakers) if speaker}
        if self.voices and embedded:
            for index, name in zip(embedded, self.voices.identify(list(embedded.values())), strict=True):
                names[index] = name or names[index]
        return names


def _by_first_appearance(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Renumber the speakers as they first speak. Return the new labels, and the old label of each new one."""
    is_speech = labels != NO_SPEAKER
    present, first_frames = np.unique(labels[is_speech], return_index=True)
    order = present[first_frames.argsort()]
    new_labels = np.zeros(labels.max() + 1, int)
    new_labels[order] = np.arange(len(order))
    return np.where(is_speech, new_labels[labels], NO_SPEAKER), order
