"""Decoding groups of neighbouring windows: in the right language, with nothing left out or invented."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np

from e2e.formats.segment import mean_confidence
from e2e.hypothesis import Hypothesis
from e2e.recognizers.base import Recognizer
from e2e.recognizers.neural import NeuralRecognizer
from e2e.transcription.jobs import Hooks, Job
from e2e.transcription.language import MIN_CLEAR_SECONDS, LanguageTracker
from e2e.transcription.omissions import Draft
from e2e.transcription.packing import Packer, Window
from e2e.transcription.speaker_clustering import cluster_speakers
from e2e.vad.segmenter import AudioChunk

_MAX_DECODINGS = 4  # of any stretch of speech
_MIN_OMISSION_SECONDS = 1.0  # less speech between two words may only mean that their times are wrong
_MIN_TRANSLATED_OMISSION_SECONDS = 3.0  # a translation follows the speech less closely

_MIN_DOUBTFUL_CONFIDENCE = 0.6
_MAX_DOUBTFUL_NO_SPEECH_PROB = 0.3


@dataclass(frozen=True)
class EncodedWindow:
    """A window's samples, what the recogniser's `encode` made of them, and the language to decode them in."""

    samples: np.ndarray
    encoded: Any
    language: str | None


@dataclass
class Group:
    """Neighbouring windows of one recording, with a draft for each of their chunks.

    A group is never divided between batches. All that looks beyond one window stays within it, or looks
    only back: speaker adaptation, the language, and the packing of omissions. So no result depends on
    the batch size.
    """

    job: Job
    windows: list[Window]
    """The windows that are still to be decoded."""
    drafts: list[Draft] = field(init=False)
    languages: LanguageTracker | None = None
    """The evidence on the language up to this group's end, once it has been encoded."""

    def __post_init__(self) -> None:
        self.drafts = [Draft(chunk) for window in self.windows for chunk in window.chunks]

    def draft_of(self, chunk: AudioChunk) -> Draft:
        """Return the draft of a chunk, or of the chunk that an omission is a part of."""
        return next(draft for draft in self.drafts if draft.chunk is (chunk.parent or chunk))


@dataclass(frozen=True, eq=False)
class GroupDecoder:
    """Runs a recogniser on groups of windows. The `packer` makes the windows of their later decodings."""

    recognizer: Recognizer
    packer: Packer

    def decode(self, groups: Sequence[Group], hooks: Hooks) -> None:
        """Fill in the groups' drafts: decode their windows as one batch, and then whatever was left out."""
        model = self.recognizer
        spellings = model.tokenizer.spellings if isinstance(model, NeuralRecognizer) else None
        for decoding in range(_MAX_DECODINGS):
            if not (groups := [group for group in groups if group.windows]):
                return
            hypotheses = iter(self._recognize(groups, hooks))
            for group in groups:
                for window in group.windows:
                    found = window.unpack(next(hypotheses), spellings)
                    for chunk, hypothesis in zip(window.chunks, found, strict=True):
                        group.draft_of(chunk).add(chunk, hypothesis, was_alone=len(found) == 1)
                group.windows = self._next_windows(group, is_first=decoding == 0)

    def _next_windows(self, group: Group, is_first: bool) -> list[Window]:
        """Return the windows of a group's next decoding.

        Only short chunks share one, and only once. A longer one may have a language of its own.
        """
        chunks = list(self._to_decode_again(group, is_first))
        shared = [chunk for chunk in chunks if is_first and chunk.seconds < MIN_CLEAR_SECONDS]
        alone = [chunk for chunk in chunks if not is_first or chunk.seconds >= MIN_CLEAR_SECONDS]
        return [*self.packer.pack(shared), *(self.packer.window([chunk]) for chunk in alone)]

    def _to_decode_again(self, group: Group, is_first: bool) -> Iterator[AudioChunk]:
        """Yield the omissions, and after the first decoding the chunks that may be in another language."""
        settings = self.recognizer.settings
        min_seconds = (
            _MIN_TRANSLATED_OMISSION_SECONDS if settings.task == "translate" else _MIN_OMISSION_SECONDS
        )
        detects_language = not settings.language and group.languages and group.languages.language
        drafts = self.credible(group.drafts)
        best_confidence = max((draft.confidence for draft in drafts), default=0.0)
        for draft in drafts:
            if is_first and detects_language and draft.may_be_foreign(best_confidence):
                yield draft.chunk
            elif self.recognizer.may_stop_early:
                yield from draft.omissions(min_seconds)

    def _recognize(self, groups: Sequence[Group], hooks: Hooks) -> list[Hypothesis]:
        """Return a hypothesis for each window of the groups."""
        clips = [clip for n, group in enumerate(groups) for clip in self.with_speakers(group.windows, str(n))]
        if hooks.recognize:
            return hooks.recognize(clips)
        run = hooks.run or (lambda function, items: function(items))
        encodings = iter(run(self.recognizer.encode, clips))
        windows: list[EncodedWindow] = []
        for group in groups:
            encoded = list(islice(encodings, len(group.windows)))
            samples = [window.samples for window in group.windows]
            windows += map(EncodedWindow, samples, encoded, self._choose_languages(group, encoded))
        return run(self._search, windows)

    def _search(self, windows: Sequence[EncodedWindow]) -> list[Hypothesis]:
        """Return each window's hypothesis. The windows of a language are searched together."""
        by_language = defaultdict(list)
        for number, window in enumerate(windows):
            by_language[window.language].append(number)
        hypotheses: dict[int, Hypothesis] = {}
        for language, numbers in by_language.items():
            settings = self.recognizer.settings.with_defaults(language=language)
            found = self.recognizer.decode([windows[number].encoded for number in numbers], settings)
            hypotheses.update(zip(numbers, found, strict=True))
        return [hypotheses[number] for number in range(len(windows))]

    def _choose_languages(self, group: Group, encoded: Sequence[Any]) -> list[str | None]:
        """Return the language of each of a group's windows, or None if the model detects none."""
        stretches = [
            (self.recognizer.language_probabilities(encoding) or {}, window.seconds)
            for encoding, window in zip(encoded, group.windows, strict=True)
        ]
        if group.languages is None:
            for stretch in stretches:
                group.job.languages.observe(*stretch)
            group.languages = deepcopy(group.job.languages)
        given = self.recognizer.settings.language
        return [given or group.languages.language_of(*stretch) for stretch in stretches]

    def with_speakers(self, windows: Sequence[Window], name: str) -> list[Window]:
        """Label the windows' speakers. For a recogniser that adapts to them, they are clustered by voice."""
        clusters = [0] * len(windows)
        if self.recognizer.pools_speakers:
            clusters = cluster_speakers([window.samples for window in windows], self.recognizer.sample_rate)
        return [replace(each, speaker=f"{name}-{n}") for each, n in zip(windows, clusters, strict=True)]

    def credible(self, drafts: Sequence[Draft]) -> Sequence[Draft]:
        """Return the drafts without those that the VAD doubts, if the model doubts their words too."""
        doubtful = [draft.hypothesis for draft in drafts if draft.chunk.is_doubtful]
        words = [word for hypothesis in doubtful for word in hypothesis.words]
        if not words or self.recognizer.settings.vad == "off":
            return drafts
        no_speech = max((each.diagnostics.no_speech_prob for each in doubtful if each.diagnostics), default=0)
        if mean_confidence(words) >= _MIN_DOUBTFUL_CONFIDENCE and no_speech <= _MAX_DOUBTFUL_NO_SPEECH_PROB:
            return drafts
        return [draft for draft in drafts if not draft.chunk.is_doubtful]
