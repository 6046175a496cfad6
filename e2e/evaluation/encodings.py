"""A cache of a data set's encoder outputs, so that many searches cost only one run of the encoder."""

import math
import pickle
import tempfile
import time
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import IO, Any, Self

from e2e.evaluation.conditions import AcousticConditions
from e2e.evaluation.dataset import EvaluationSet
from e2e.evaluation.progress import ProgressLogger
from e2e.recognizers.base import Recognizer

_MAX_MEMORY_BYTES = 256 * 2**20

EncodedBatch = tuple[list[int], list[Any]]
"""Positions in the manifest, and what `Recognizer.encode` returned for each."""


@dataclass
class _Cache:
    """The first encodings in memory, and those beyond `_MAX_MEMORY_BYTES` pickled in a temporary file."""

    spill_file: IO[bytes]
    spilled_batches: int = 0
    positions: list[int] = field(default_factory=list)
    encoded: list[Any] = field(default_factory=list)


class EncodedSet:
    """An iterable over the encoded batches of a manifest's short utterances.

    Args:
        keep: Cache the encodings. Without it, each iteration runs the encoder again, in constant memory.

    Attributes:
        seconds: The time that the encoder has taken so far.
    """

    def __init__(
        self,
        manifest: str | Path,
        recognizer: Recognizer,
        keep: bool = True,
        conditions: AcousticConditions = AcousticConditions(),
    ) -> None:
        self.data = EvaluationSet(manifest, recognizer, conditions)
        self.recognizer = recognizer
        self.keep = keep
        self.seconds = 0.0

    @classmethod
    def of(cls, source: str | Path | Self, recognizer: Recognizer, keep: bool) -> Self:
        """Return the encodings of a manifest, or `source` itself if it is one already."""
        return cls(source, recognizer, keep) if isinstance(source, str | Path) else source

    def __iter__(self) -> Iterator[EncodedBatch]:
        if not self.keep:
            yield from self._encode()
            return
        cache = self._cache
        if cache.positions:
            yield cache.positions, cache.encoded
        cache.spill_file.seek(0)
        for _ in range(cache.spilled_batches):
            yield pickle.load(cache.spill_file)

    def at(self, position: int, max_seconds: float = math.inf) -> Any:
        """Return one utterance's encoding if it is in memory, or else encode its first `max_seconds`."""
        if self.keep and position in self._cache.positions:
            return self._cache.encoded[self._cache.positions.index(position)]
        return self.recognizer.encode([self.data.clip(position, max_seconds)])[0]

    def _encode(self) -> Iterator[EncodedBatch]:
        for positions, clips in self.data.batches():
            start = time.perf_counter()
            encoded = self.recognizer.encode(clips)
            self.seconds += time.perf_counter() - start
            yield positions, encoded

    @cached_property
    def _cache(self) -> _Cache:
        cache = _Cache(tempfile.TemporaryFile())  # noqa: SIM115
        weakref.finalize(self, cache.spill_file.close)
        total_bytes = 0
        done = 0
        progress = ProgressLogger()
        for positions, encoded in self._encode():
            total_bytes += sum(getattr(each, "nbytes", 0) for each in encoded)
            if total_bytes <= _MAX_MEMORY_BYTES:
                cache.positions += positions
                cache.encoded += encoded
            else:
                pickle.dump((positions, encoded), cache.spill_file)
                cache.spilled_batches += 1
            done += len(positions)
            progress(f"Encoded {done:,} of {len(self.data):,} utterances.")
        return cache
