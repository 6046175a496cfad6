"""The cost model: how many seconds each kind of work takes, for both kinds of run.

The network's speed is measured where there is a network to measure, and is otherwise a laptop's. The other
costs are always a laptop's. An RTF (real-time factor) is the seconds of work for one second of audio.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeVar

from e2e.data.clips import read_clip
from e2e.pipeline.methods import AdaptationMethod
from e2e.pipeline.profile import CorpusProfile
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer

Result = TypeVar("Result")

_SMALL_NETWORK_RTF = 0.012  # to recognise with one of the networks that a run trains from scratch
_TRAINING_RTF_PER_MILLION_PARAMETERS = 1 / 400
_HMM_TRAINING_RTF = 0.02
_HMM_CLOSED_VOCABULARY_RTF = 0.025
_HMM_OPEN_VOCABULARY_RTF = 0.06
_PIECE_LM_SECONDS_PER_MEGABYTE = 2.0
_OVERHEAD_SECONDS_PER_MODEL = 10.0  # to save it, load it and report on it
_MODELS_WHEN_ADAPTING = 3  # the untouched one, the fine-tuned one, and that one with its CTC head

_TIMED_AUDIO_SECONDS = 20
_CTC_SEARCH_COST = 0.02  # as a multiple of the time to encode
_ADAPTED_SEARCH_COST = 0.4  # as a multiple of the untouched model's search, which attends to the padding too


@dataclass(frozen=True)
class CostModel:
    """Estimates of time for one corpus on this machine."""

    profile: CorpusProfile
    recognition_rtf: float
    """To encode and search with the network that the run trains."""
    encoding_rtf: float
    """To encode with that network."""
    model_count: int
    """How many networks the run saves and loads."""

    @classmethod
    def from_scratch(cls, profile: CorpusProfile) -> Self:
        """Return the costs for a network that does not exist yet, and so cannot be timed."""
        return cls(profile, _SMALL_NETWORK_RTF, _SMALL_NETWORK_RTF, model_count=1)

    @classmethod
    def measured(cls, profile: CorpusProfile, clip_seconds: float, encoding_seconds: float) -> Self:
        """Return the costs of adapting, from the times to recognise a mean clip and to encode the corpus."""
        return cls(
            profile,
            recognition_rtf=clip_seconds / profile.mean_clip_seconds,
            encoding_rtf=encoding_seconds / profile.seconds,
            model_count=_MODELS_WHEN_ADAPTING,
        )

    @property
    def overhead_seconds(self) -> float:
        return _OVERHEAD_SECONDS_PER_MODEL * self.model_count

    @property
    def encoding_seconds(self) -> float:
        """The time to encode the training set once."""
        return self.encoding_rtf * self.profile.seconds

    def recognition_seconds(self, audio_seconds: float) -> float:
        return self.recognition_rtf * audio_seconds

    def pass_seconds(self, method: AdaptationMethod) -> float:
        """Return the time of one training pass over the corpus."""
        return method.pass_cost * self.encoding_seconds

    def first_pass_seconds(self, method: AdaptationMethod) -> float:
        """Return the time of one pass, and of filling the encoder's cache if the method needs that."""
        return self.pass_seconds(method) + (self.encoding_seconds if method.freezes_encoder else 0.0)

    def hmm_training_seconds(self, audio_seconds: float) -> float:
        return _HMM_TRAINING_RTF * audio_seconds

    def hmm_recognition_seconds(self, audio_seconds: float) -> float:
        rtf = _HMM_CLOSED_VOCABULARY_RTF if self.profile.has_closed_vocabulary else _HMM_OPEN_VOCABULARY_RTF
        return rtf * audio_seconds

    def piece_lm_seconds(self, text_bytes: int) -> float:
        return _PIECE_LM_SECONDS_PER_MEGABYTE * text_bytes / 1e6

    def epoch_seconds_from_scratch(self, million_parameters: float) -> float:
        """Return the time of one epoch on a CPU, for a new network of that size."""
        return _TRAINING_RTF_PER_MILLION_PARAMETERS * million_parameters * self.profile.seconds


@dataclass(frozen=True)
class MeasuredSpeed:
    """The seconds that a pretrained model takes for one clip of the corpus's mean length."""

    untouched_encoding: float
    untouched_search: float
    adapted_encoding: float
    """Less than `untouched_encoding` for a model that learns to do without its padding, such as Whisper."""

    @property
    def adapted_recognition(self) -> float:
        return self.adapted_encoding + _ADAPTED_SEARCH_COST * self.untouched_search

    def costs(self, profile: CorpusProfile) -> CostModel:
        encoding_seconds = self.adapted_encoding * len(profile.utterances)
        return CostModel.measured(profile, self.adapted_recognition, encoding_seconds)


def measure_speed(
    untouched: TorchRecognizer, adapted_encoder: Callable[[], TorchRecognizer], profile: CorpusProfile
) -> MeasuredSpeed:
    """Time a model on a few typical clips.

    `adapted_encoder` is called after `untouched` has been timed, since it may change the layers they share.
    """
    clip_seconds = min(profile.mean_clip_seconds, untouched.longest_seconds)
    typical = sorted(profile.sample, key=lambda utterance: abs((utterance.duration or 0) - clip_seconds))
    clip_count = max(2, round(_TIMED_AUDIO_SECONDS / clip_seconds))
    clips = [read_clip(utterance, untouched.sample_rate, clip_seconds) for utterance in typical[:clip_count]]

    untouched.encode(clips[:1])  # the first call pays for starting up
    encoding_seconds, encoded = _timed(lambda: untouched.encode(clips[:2]))
    if untouched.heads and untouched.has_slow_search(untouched.settings):
        search_seconds, _ = _timed(lambda: untouched.decode_lists(encoded, untouched.settings))
    else:
        search_seconds = _CTC_SEARCH_COST * encoding_seconds

    encoder = adapted_encoder()
    adapted_seconds, _ = _timed(lambda: encoder.encode(clips))
    audio_seconds = sum(len(clip.samples) for clip in clips) / untouched.sample_rate
    return MeasuredSpeed(
        untouched_encoding=encoding_seconds / len(encoded),
        untouched_search=search_seconds / len(encoded),
        adapted_encoding=adapted_seconds * clip_seconds / audio_seconds,
    )


def _timed(work: Callable[[], Result]) -> tuple[float, Result]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result
