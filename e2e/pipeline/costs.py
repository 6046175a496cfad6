"""How long each kind of work takes. An RTF (real-time factor) is the seconds for a second of audio."""

from dataclasses import dataclass

from e2e.pipeline.profile import CorpusProfile

_SMALL_NETWORK_RTF = 0.012  # to recognise with one of the networks that a run trains from scratch
_TRAINING_RTF_PER_MILLION_PARAMETERS = 1 / 400
_STREAMING_RTF = 0.04  # to recognise a stream with such a network, a chunk at a time
_HMM_TRAINING_RTF = 0.02
_HMM_CLOSED_VOCABULARY_RTF = 0.025
_HMM_OPEN_VOCABULARY_RTF = 0.06
_HYBRID_HMM_RTF = 0.04
_ALIGNMENT_RTF = 0.004  # to decode the audio files and align them
_PIECE_LM_SECONDS_PER_MEGABYTE = 2.0
_OVERHEAD_SECONDS = 10.0  # to save a small model, load it and report on it

_RECOGNITION_COST = 2.3  # of encoding and searching with an adapted model, as a multiple of encoding alone
_MIN_FILE_SECONDS = 2.0
_FILE_SECONDS_PER_MILLION_WEIGHTS = 0.05


@dataclass(frozen=True)
class CostModel:
    """Estimates for a laptop's CPU, of the work that cannot be timed before it is done."""

    profile: CorpusProfile
    overhead_seconds = _OVERHEAD_SECONDS

    def recognition_seconds(self, audio_seconds: float) -> float:
        return _SMALL_NETWORK_RTF * audio_seconds

    def streaming_seconds(self, audio_seconds: float) -> float:
        return _STREAMING_RTF * audio_seconds

    def hmm_training_seconds(self, audio_seconds: float) -> float:
        return _HMM_TRAINING_RTF * audio_seconds

    def hmm_recognition_seconds(self, audio_seconds: float) -> float:
        rtf = _HMM_CLOSED_VOCABULARY_RTF if self.profile.has_closed_vocabulary else _HMM_OPEN_VOCABULARY_RTF
        return rtf * audio_seconds

    def alignment_seconds(self) -> float:
        return _ALIGNMENT_RTF * self.profile.seconds

    def hybrid_hmm_seconds(self, audio_seconds: float) -> float:
        """Return the time to recognise the audio with a hybrid HMM, alone and in a system combination."""
        return _HYBRID_HMM_RTF * audio_seconds

    def piece_lm_seconds(self, text_bytes: int) -> float:
        return _PIECE_LM_SECONDS_PER_MEGABYTE * text_bytes / 1e6

    def epoch_seconds_from_scratch(self, million_parameters: float) -> float:
        """Return the time of one epoch on a CPU, for a new network of that size."""
        return _TRAINING_RTF_PER_MILLION_PARAMETERS * million_parameters * self.profile.seconds


@dataclass(frozen=True)
class MeasuredCosts:
    """The speed of a pretrained model, measured on the run's device. stages.json stores the fields.

    Attributes:
        untouched_clip_seconds: The time that the untouched model takes to recognise one dev clip.
        encoding_rtf: That of the encoder in training's precision, and without any padding to a full window.
        mean_clip_seconds: The length of a clip.
    """

    untouched_clip_seconds: float
    encoding_rtf: float
    mean_clip_seconds: float
    million_weights: float

    @property
    def adapted_clip_seconds(self) -> float:
        """An estimate of the time that the adapted model will take to recognise one clip."""
        return _RECOGNITION_COST * self.encoding_rtf * self.mean_clip_seconds

    @property
    def file_seconds(self) -> float:
        """An estimate of the time to load the model, set it up and save it."""
        return _MIN_FILE_SECONDS + _FILE_SECONDS_PER_MILLION_WEIGHTS * self.million_weights
