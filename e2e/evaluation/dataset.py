"""A manifest made ready for one recogniser: normalised references, and audio in bounded batches."""

import hashlib
import json
import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import astuple, replace
from functools import cache
from pathlib import Path
from typing import NoReturn

from e2e.audio.reading import Clip, audio_info, stream_audio
from e2e.audio.recording import Recording, open_recording
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest
from e2e.evaluation.conditions import Conditions
from e2e.hypothesis import Hypothesis
from e2e.recognizers.base import Recognizer
from e2e.text.verbalization import like_reference
from lm.support.errors import InputError

LONG_SECONDS = 120
"""Anything longer is a recording to be cut, not a clip."""
BATCH_SECONDS = 600
POOL_SECONDS = 1800
"""The most audio of one speaker that is adapted together."""


def file_digest(path: str | Path) -> str:
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()[:16]


class Dataset:
    """`fingerprint` names the ids, references and audio, wherever they lie and in whatever order.

    `long` and `short` are positions in the manifest, longest first.
    """

    def __init__(
        self, manifest: str | Path, recognizer: Recognizer, conditions: Conditions = Conditions()
    ) -> None:
        self.manifest, self.conditions = Path(manifest), conditions
        self._recognizer = recognizer
        self._written = read_manifest(manifest)
        self.utterances = [replace(u, text=recognizer.normalizer(u.text)) for u in self._written]
        if not self.utterances:
            raise InputError(f"{manifest}: holds no utterances.")
        self.references = [utterance.text for utterance in self.utterances]
        info, content = cache(audio_info), cache(file_digest)
        try:
            self.seconds = [u.duration or info(u.audio).duration - u.offset for u in self.utterances]
            rows = sorted(
                (u.id, u.text, content(u.audio), float(u.offset), *([] if u.channel is None else [u.channel]))
                for u in self.utterances
            )
        except (InputError, OSError) as error:
            self.refuse_bad_audio(error)
        self.fingerprint = digest([rows, astuple(conditions)] if conditions else rows)
        by_length = sorted(range(len(self)), key=lambda position: -self.seconds[position])
        self.longest = min(LONG_SECONDS, recognizer.longest_seconds)
        self.long = [position for position in by_length if self.seconds[position] > self.longest]
        self.short = by_length[len(self.long) :]

    def __len__(self) -> int:
        return len(self.utterances)

    def scored_text(self, position: int, hypothesis: Hypothesis) -> str:
        """Normalised as the reference is, and with numbers written as there."""
        language = hypothesis.language or self._recognizer.settings.language
        return like_reference(
            hypothesis.text, self._written[position].text, self._recognizer.normalizer, language
        )

    def clip(self, position: int, most_seconds: float = math.inf) -> Clip:
        rate = self._recognizer.sample_rate
        try:
            clip = read_clip(self.utterances[position], rate, most_seconds)
        except InputError as error:
            self.refuse_bad_audio(error)
        return self.conditions.around(clip, rate)

    def recording(self, position: int) -> Recording:
        if self.conditions:
            return open_recording(self.clip(position).samples, self._recognizer.sample_rate)
        return self._as_recorded(position)

    def _as_recorded(self, position: int) -> Recording:
        u = self.utterances[position]
        return Recording(u.id, lambda rate: stream_audio(u.audio, rate, u.offset, u.duration, u.channel))

    def batches(self) -> Iterator[tuple[list[int], list[Clip]]]:
        """Positions of the short utterances with their audio, longest first so that little is padding."""
        pools: dict[str | None, list[int]] = defaultdict(list)
        for position in self.short:
            speaker = self.utterances[position].speaker if self._recognizer.pools_speakers else None
            pools[speaker].append(position)
        for speaker, positions in pools.items():
            for batch in self._sized(positions) if speaker is None else self._shared_out(positions):
                yield batch, [self.clip(position) for position in batch]

    def _sized(self, positions: list[int]) -> Iterator[list[int]]:
        first = 0
        while first < len(positions):
            fitting = int(BATCH_SECONDS / max(self.seconds[positions[first]], 0.01))
            size = max(1, min(self._recognizer.settings.batch_size, fitting))
            yield positions[first : first + size]
            first += size

    def _shared_out(self, positions: list[int]) -> Iterable[list[int]]:
        """One speaker's clips in as few parts as fit, all alike, so that none is too small to adapt on."""
        parts = int(sum(self.seconds[position] for position in positions) // POOL_SECONDS) + 1
        return (positions[part::parts] for part in range(min(parts, len(positions))))

    def refuse_bad_audio(self, first: Exception) -> NoReturn:
        """Read everything, so that one run names every file that needs mending."""
        problems = []
        for recording in map(self._as_recorded, range(len(self))):
            try:
                deque(recording.blocks(self._recognizer.sample_rate), maxlen=0)
            except (InputError, OSError) as error:
                problems.append(f"\n  {recording.id}: {error}")
        if not problems:
            raise first
        raise InputError(
            f"{self.manifest}: the audio of {len(problems)} of {len(self)} utterances is unusable. "
            f"Mend these, or leave them out with e2e prepare --skip-bad:{''.join(problems)}"
        ) from first
