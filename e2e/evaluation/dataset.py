"""A manifest prepared for one recogniser: normalised references, and audio in batches of bounded size."""

import hashlib
import json
import logging
import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from e2e.audio.reading import Clip, audio_info, count_channels, stream_audio
from e2e.audio.recording import Recording, open_recording
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest
from e2e.evaluation.conditions import AcousticConditions
from e2e.hypothesis import Hypothesis
from e2e.recognizers.base import Recognizer
from e2e.text.equivalence import match_reference
from e2e.text.notices import dropped_characters_notice, unread_numerals_notice
from lm.support.errors import InputError

log = logging.getLogger(__name__)

MAX_CLIP_SECONDS = 120
"""A longer utterance is treated as a long-form recording, and segmented before it is decoded."""
MAX_BATCH_SECONDS = 600
"""The most audio in one batch, padding included, unless the recogniser has the memory for more."""
MAX_SPEAKER_BATCH_SECONDS = 1800
"""The most audio of one speaker that is used together for speaker adaptation."""
_GIVEN_NOTICES: set[tuple[Path, str, str]] = set()  # since a run scores each manifest with many systems


def file_digest(path: str | Path) -> str:
    """Return the SHA-256 of a file's bytes."""
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest(content: object) -> str:
    """Return a short hash of plain data. Stored files hold these, so the method must not change."""
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()[:16]


class EvaluationSet:
    """A dev or test set, whose utterances are addressed by their position in the manifest.

    Attributes:
        utterances: The manifest's rows, with their texts normalised as the recogniser writes them.
        references: Those normalised texts.
        seconds: The duration of each utterance.
        fingerprint: A hash of the ids, references and audio, whatever their order and location.
        max_clip_seconds: The longest utterance that is decoded in one piece.
        short_positions: The utterances up to that length, longest first.
        long_positions: The others, which need long-form transcription.
    """

    def __init__(
        self,
        manifest: str | Path,
        recognizer: Recognizer,
        conditions: AcousticConditions = AcousticConditions(),
    ) -> None:
        self.manifest = Path(manifest)
        self.conditions = conditions
        self._recognizer = recognizer
        self._unnormalized = read_manifest(manifest)
        self.utterances = [replace(row, text=recognizer.normalizer(row.text)) for row in self._unnormalized]
        if not self.utterances:
            raise InputError(f"{manifest}: holds no utterances.")
        self.references = [utterance.text for utterance in self.utterances]
        info = cache(audio_info)
        try:
            self.seconds = [row.duration or info(row.audio).duration - row.offset for row in self.utterances]
            self.fingerprint = self._fingerprint()
        except (InputError, OSError) as error:
            self.raise_for_bad_audio(error)
        self.max_clip_seconds = min(MAX_CLIP_SECONDS, recognizer.longest_seconds)
        by_length = sorted(range(len(self)), key=lambda position: -self.seconds[position])
        self.long_positions = [each for each in by_length if self.seconds[each] > self.max_clip_seconds]
        self.short_positions = by_length[len(self.long_positions) :]

    def __len__(self) -> int:
        return len(self.utterances)

    def scored_text(self, position: int, hypothesis: Hypothesis) -> str:
        """Return the hypothesis normalised, and with its numbers written as the reference writes them."""
        language = hypothesis.language or self._recognizer.settings.language
        reference = self._unnormalized[position].text
        return match_reference(hypothesis.text, reference, self._recognizer.normalizer, language)

    def warn_of_unscored_text(self, hypotheses: Sequence[Hypothesis] = ()) -> None:
        """Warn of characters that the normaliser drops, and of numerals that cannot be read."""
        written = [row.text for row in self._unnormalized]
        detected = Counter(hypothesis.language for hypothesis in hypotheses if hypothesis.language)
        language = self._recognizer.settings.language or max(detected, key=detected.__getitem__, default=None)
        notices = {"dropped": dropped_characters_notice(written, self._recognizer.normalizer)}
        if language or hypotheses:  # Otherwise the model may yet detect the language.
            texts = [*written, *(hypothesis.text for hypothesis in hypotheses)]
            notices["numerals"] = unread_numerals_notice(texts, language)
        for kind, notice in notices.items():
            if notice and (key := (self.manifest.resolve(), self.fingerprint, kind)) not in _GIVEN_NOTICES:
                _GIVEN_NOTICES.add(key)
                log.warning(f"{self.manifest}: {notice}")

    def clip(self, position: int, max_seconds: float = math.inf) -> Clip:
        """Read an utterance's audio, or its first `max_seconds`, under the acoustic conditions."""
        clip = self._unenhanced_clip(position, max_seconds)
        if self.conditions.enhancer:
            blocks = self.recording(position).blocks(self._recognizer.sample_rate)
            return replace(clip, samples=np.concatenate([clip.samples[:0], *blocks])[: len(clip.samples)])
        return clip

    def recording(self, position: int) -> Recording:
        """Open an utterance for reading block by block. With added noise, it is read whole first."""
        if self.conditions:
            recording = open_recording(self._unenhanced_clip(position).samples, self._recognizer.sample_rate)
        else:
            recording = self._clean_recording(position)
        enhancer = self.conditions.enhancer
        return enhancer.before_recognition(recording) if enhancer else recording

    def batches(self) -> Iterator[tuple[list[int], list[Clip]]]:
        """Yield the positions and audio of the short utterances, sorted by length to keep padding low.

        A recogniser that adapts to speakers gets each speaker's utterances together instead.
        """
        by_speaker: dict[str | None, list[int]] = defaultdict(list)
        for position in self.short_positions:
            speaker = self.utterances[position].speaker if self._recognizer.pools_speakers else None
            by_speaker[speaker].append(position)
        for speaker, positions in by_speaker.items():
            batches = self._length_batches(positions) if speaker is None else self._speaker_batches(positions)
            for batch in batches:
                yield batch, [self.clip(position) for position in batch]

    def raise_for_bad_audio(self, first_error: Exception) -> NoReturn:
        """Read all the audio and raise an InputError that names every bad file, not just the first."""
        problems = []
        for recording in map(self._clean_recording, range(len(self))):
            try:
                deque(recording.blocks(self._recognizer.sample_rate), maxlen=0)
            except (InputError, OSError) as error:
                problems.append(f"\n  {recording.id}: {error}")
        if not problems:
            raise first_error
        raise InputError(
            f"{self.manifest}: the audio of {len(problems)} of {len(self)} utterances is unusable. "
            f"Mend these, or leave them out with e2e prepare --skip-bad:{''.join(problems)}"
        ) from first_error

    def _fingerprint(self) -> str:
        audio_digest = cache(file_digest)
        rows = []
        for utterance in self.utterances:
            row: list[Any] = [utterance.id, utterance.text, audio_digest(utterance.audio)]
            row.append(float(utterance.offset))
            if utterance.channel is not None:
                row.append(utterance.channel)
            rows.append(row)
        rows.sort()
        return digest([rows, tuple(self.conditions.stored().values())] if self.conditions else rows)

    def _unenhanced_clip(self, position: int, max_seconds: float = math.inf) -> Clip:
        sample_rate = self._recognizer.sample_rate
        try:
            clip = read_clip(self.utterances[position], sample_rate, max_seconds)
        except InputError as error:
            self.raise_for_bad_audio(error)
        return self.conditions.apply(clip, sample_rate)

    def _clean_recording(self, position: int) -> Recording:
        row = self.utterances[position]

        def of_channel(channel: int | None) -> Recording:
            return Recording(
                row.id, lambda rate: stream_audio(row.audio, rate, row.offset, row.duration, channel)
            )

        def channels() -> list[Recording]:
            return list(map(of_channel, range(count_channels(row.audio)))) if row.channel is None else []

        return replace(of_channel(row.channel), channels=channels)

    def _length_batches(self, positions: list[int]) -> Iterator[list[int]]:
        """Split positions that are sorted longest first into batches within the size and time limits."""
        batch_seconds = max(MAX_BATCH_SECONDS, self._recognizer.max_batch_seconds)
        first = 0
        while first < len(positions):
            longest_seconds = max(self.seconds[positions[first]], 0.01)
            size = max(1, min(self._recognizer.settings.batch_size, int(batch_seconds / longest_seconds)))
            yield positions[first : first + size]
            first += size

    def _speaker_batches(self, positions: list[int]) -> Iterable[list[int]]:
        """Split one speaker's utterances evenly, so that no batch is too small to adapt on."""
        count = int(sum(self.seconds[position] for position in positions) // MAX_SPEAKER_BATCH_SECONDS) + 1
        return (positions[first::count] for first in range(min(count, len(positions))))
