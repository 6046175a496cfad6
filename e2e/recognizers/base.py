"""The Recognizer: the interface that neural models, HMMs and DTW models share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from e2e.audio.reading import Clip
from e2e.decoding.alignment_map import AlignmentMap
from e2e.hypothesis import Hypothesis
from e2e.recognizers.streaming import StreamingModel
from e2e.runtime import Runtime
from e2e.search.settings import SearchSettings
from e2e.text.language_codes import accepted_code
from e2e.text.normalizer import Normalizer
from e2e.vad.energy import has_speech
from lm.support.container import Container
from lm.support.errors import InputError

if TYPE_CHECKING:
    from e2e.audio.recording import Audio
    from e2e.formats.transcript import Transcript
    from e2e.transcription.endpointing import StreamDecoder
    from e2e.transcription.stream import Stream

FORMAT = "e2e-model"
VERSION = 2
PRETRAINED_CLIP_SECONDS = 12.0
"""About the mean length of the clips that pretrained models were trained on."""
Encoded = TypeVar("Encoded")


@dataclass(frozen=True)
class Origin:
    """The pretrained model that a recogniser is, or was adapted from."""

    name: str
    revision: str | None = None
    languages: Sequence[str] = ()
    """The languages that it recognises, if they are known and the model cannot be told which to write."""
    default_language: str | None = None
    """The language that its authors set in place of detection. The user may name another."""


class Recognizer(ABC, Generic[Encoded]):
    """A speech recogniser of any kind, as `e2e.load` returns it.

    `transcribe`, `transcribe_many` and `stream` take audio of any length. A new kind of recogniser
    implements the abstract methods, which work on short clips in two steps: `encode` does all that is
    independent of the search settings, and `decode` searches. So tuning runs the first step only once.
    """

    kind: ClassVar[str]
    """The name under which model files store this kind of recogniser."""
    version: ClassVar[int] = 1
    """The version of the file format that `save` writes."""
    origin: Origin | None = None
    longest_seconds: float = math.inf
    """The length of the longest clip that `encode` takes."""
    padded_seconds: float | None = None
    """The window to which every clip is padded, such as Whisper's 30 s, or None if there is none."""
    pools_speakers: bool = False
    """Whether a speaker's clips should reach `encode` in one call, to be normalised or adapted together."""
    may_stop_early: bool = False
    """Whether it may leave out a clip's last sentences, as Whisper does, which are then decoded again."""
    is_lf_mmi_hybrid: bool = False
    """Whether it is a hybrid HMM that was trained by LF-MMI."""
    clip_seconds: float = 10.0
    """The mean length of the training clips. Long recordings are cut to suit it."""
    max_batch_seconds: float = 120
    """The most audio that callers should give `recognize` at once. It grows with a GPU's free memory."""

    def __init__(self, sample_rate: int, normalizer: Normalizer) -> None:
        self.sample_rate = sample_rate
        self.normalizer = normalizer
        self.settings = SearchSettings()

    @property
    def is_untouched(self) -> bool:
        """Whether it is a pretrained model that was not adapted, which would have set its `clip_seconds`."""
        return self.origin is not None and self.clip_seconds == PRETRAINED_CLIP_SECONDS

    @property
    def selectable_languages(self) -> Sequence[str]:
        """The codes of the languages that the model can be told to recognise. Most models have no choice."""
        return ()

    @abstractmethod
    def resolve(self, settings: SearchSettings) -> SearchSettings:
        """Fill in this model's defaults, and refuse what it cannot do. Resolving twice changes nothing."""

    @abstractmethod
    def encode(self, clips: Sequence[Clip]) -> list[Encoded]:
        """Return what the search needs of each clip, such as its features or the encoder's output."""

    @abstractmethod
    def decode(self, encoded: Sequence[Encoded], settings: SearchSettings) -> list[Hypothesis]:
        """Return the best hypothesis for each clip, with the times and confidences of its words."""

    @abstractmethod
    def align(self, encoded: Encoded, text: str) -> Hypothesis:
        """Return the forced alignment of the normalised `text`. Raises InputError if it cannot fit."""

    @abstractmethod
    def alignment_map(self, encoded: Encoded, hypothesis: Hypothesis) -> AlignmentMap:
        """Return the picture of a hypothesis's alignment with the audio, which reports draw."""

    @abstractmethod
    def tunable(self, settings: SearchSettings) -> dict[str, tuple[float, float]]:
        """Return the weights that matter under `settings`, each with the range worth searching."""

    @abstractmethod
    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the config (plain data) and the arrays that `from_state` takes."""

    @classmethod
    @abstractmethod
    def from_state(
        cls, config: dict[str, Any], arrays: dict[str, np.ndarray], sample_rate: int, normalizer: Normalizer
    ) -> Self:
        """Rebuild a recogniser from what `state` returned."""

    def decode_texts(self, encoded: Sequence[Encoded], settings: SearchSettings) -> list[str]:
        """Return only the texts of `decode`. Tuning calls this, so a subclass may skip the word times."""
        return [hypothesis.text for hypothesis in self.decode(encoded, settings)]

    def decode_lists(self, encoded: Sequence[Encoded], settings: SearchSettings) -> list[list[Hypothesis]]:
        """Return only the n-best lists of `decode`. A subclass may skip the word times."""
        return [list(best.nbest or [best]) for best in self.decode(encoded, settings)]

    def fit_of(self, encoded: Encoded, text: str) -> float:
        """Return the forced-alignment score of `text`. A subclass may skip the word times of `align`."""
        return self.align(encoded, text).score

    def score_parts(self, encoded: Encoded, text: str, settings: SearchSettings) -> dict[str, float]:
        """Return the weighted terms that a search with resolved `settings` would give the normalised `text`.

        The audio's term is ``acoustic``, and hotwords have none. Raises InputError if the text cannot fit.
        """
        length = (settings.length_bonus or 0.0) * len(text.split())
        return {"acoustic": self.fit_of(encoded, text), "length": length}

    def language_probabilities(self, encoded: Encoded) -> dict[str, float] | None:
        """Return the probability of each language's code, or None if this model does not detect languages."""
        return None

    def is_silent(self, clip: Clip) -> bool:
        """Whether a clip's energy shows that it holds no speech, so that it gets no words. Needs a VAD."""
        return self.settings.vad != "off" and not has_speech(clip.samples, self.sample_rate)

    def has_slow_search(self, settings: SearchSettings) -> bool:
        """Return whether tuning can afford only a few searches of a dev set."""
        return False

    def describe_runtime(self) -> str | None:
        """Return where the network runs, such as ``on the CPU in float32``, or None without one."""
        return None

    def default_batch_size(self, runtime: Runtime) -> int:
        """Return the number of clips to decode together where the user names none."""
        return runtime.batch_size

    def recognize(self, clips: Sequence[Clip]) -> list[Hypothesis]:
        """Encode and decode a batch of short clips, with this recogniser's settings."""
        return self.decode(self.encode(clips), self.settings)

    def transcribe(
        self,
        audio: "Audio",
        sample_rate: int | None = None,
        *,
        audio_track: int | None = None,
        speakers: int | str | None = None,
        speaker_model: str | Path | None = None,
        voices: str | Path | None = None,
        turns: str | Path | None = None,
        progress: bool = False,
        **search_settings: Any,
    ) -> "Transcript":
        """Return the transcript of a recording of any length.

        Args:
            audio: An audio file as a path, as bytes or opened with the mode ``rb``. Or samples, from NumPy
                or torch: floats or PCM integers, with any number of channels.
            sample_rate: The rate of samples. A file has its own.
            audio_track: The sound track of a video, from 0. The default is the one that a player chooses.
            speakers: Label who said what: ``"auto"``, the number of speakers, or ``"channels"``.
            speaker_model: The ONNX speaker model, as a file or a Hugging Face name.
            voices: A folder with a sample of each known speaker, such as ``Ann Lee.wav``.
            turns: An RTTM file with another tool's turns, to use in place of diarization.
            progress: Whether to print progress and warnings on standard error.
            search_settings: Any of `SearchSettings`, such as ``beam=4``, for this call only.

        Raises:
            InputError: If the audio cannot be read, or the model cannot honour the settings.
        """
        (transcript,) = self.transcribe_many(
            [audio],
            sample_rate,
            audio_track=audio_track,
            speakers=speakers,
            speaker_model=speaker_model,
            voices=voices,
            turns=turns,
            progress=progress,
            **search_settings,
        )
        return transcript

    def transcribe_many(
        self,
        audios: Iterable["Audio"],
        sample_rate: int | None = None,
        *,
        audio_track: int | None = None,
        speakers: int | str | None = None,
        speaker_model: str | Path | None = None,
        voices: str | Path | None = None,
        turns: str | Path | None = None,
        progress: bool = False,
        on_error: Callable[[InputError], object] | None = None,
        **search_settings: Any,
    ) -> Iterator["Transcript"]:
        """Return a lazy iterator over the transcripts of several recordings, in their order.

        Short recordings are decoded together in batches, and each transcript comes as soon as its batch is
        done. The other arguments are those of `transcribe`.

        A recording that cannot be read raises InputError in its turn, after the transcripts of all those
        before it. With `on_error`, that function gets the error instead, and the recording is skipped.
        """
        from e2e.speakers.kinds import make_diarizer
        from e2e.transcription.api import transcribe_many

        diarizer = make_diarizer(speakers, speaker_model, voices, turns, self.settings.threads)
        return transcribe_many(
            self, audios, sample_rate, audio_track, progress, on_error, diarizer, search_settings
        )

    def stream(self, sample_rate: int | None = None, settings: SearchSettings | None = None) -> "Stream":
        """Open a live stream for samples at `sample_rate`, by default the model's. Several may be open."""
        from e2e.transcription.transcriber import Transcriber

        return Transcriber(self, settings or self.settings).stream(sample_rate)

    def listener(self) -> "StreamDecoder":
        """Return the decoder and endpointer that a `stream` runs on, which takes samples in fixed steps."""
        from e2e.transcription.transcriber import Transcriber

        return Transcriber(self).stream_decoder()

    def streaming_model(self) -> StreamingModel | None:
        """Return a fresh decoder for one stream, or None if this recogniser needs whole utterances."""
        return None

    def with_settings(self, settings: SearchSettings) -> "Recognizer":
        """Return this recogniser with other settings. The two share their weights and their opened LMs.

        If the settings name a second model, the result is a system combination of the two. Raises
        InputError if the model cannot honour the settings.
        """
        from e2e.recognizers.combination import combined

        own = copy(self)
        alone = settings.updated(second=None, second_weight=None)
        if alone.language:
            code = accepted_code(alone.language, lambda code: own.resolve(alone.updated(language=code)))
            own.settings = alone.updated(language=code)
        else:
            own.settings = alone
            own.resolve(alone)
        return combined(own, settings.updated(language=own.settings.language))

    def save(self, path: str | Path) -> None:
        """Write the model to one file, which `e2e.load` opens. The search settings are not saved."""
        config, arrays = self.state()
        Container(FORMAT, self.version, self.header(config), arrays).write(path)

    def header(self, config: dict[str, Any]) -> dict[str, Any]:
        """Return the header of a model file: what all kinds store, and the `config` of `state`."""
        return {
            "kind": self.kind,
            "sample_rate": self.sample_rate,
            "clip_seconds": float(self.clip_seconds),
            "normalizer": asdict(self.normalizer),
            "config": config,
        }
