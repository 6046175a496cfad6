"""A data set as one recogniser encodes it, kept for any number of searches."""

import math
import pickle
import tempfile
import time
import weakref
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import IO, Any, Self

from e2e.evaluation.conditions import Conditions
from e2e.evaluation.dataset import Dataset
from e2e.evaluation.progress import Progress
from e2e.recognizers.base import Recognizer

_HELD_BYTES = 1 << 28  # more wait in a temporary file

Batch = tuple[list[int], list[Any]]
"""Positions in the manifest, and their encodings."""


class Encodings:
    """Yields batches of the short clips, sorted by length. `seconds` is the time that encoding has taken."""

    def __init__(
        self,
        manifest: str | Path,
        recognizer: Recognizer,
        keep: bool = True,
        conditions: Conditions = Conditions(),
    ) -> None:
        """Without `keep`, they can be gone through once, in constant memory."""
        self.data, self.recognizer, self.keep = Dataset(manifest, recognizer, conditions), recognizer, keep
        self.seconds = 0.0

    @classmethod
    def of(cls, source: str | Path | Self, recognizer: Recognizer, keep: bool) -> Self:
        return cls(source, recognizer, keep) if isinstance(source, str | Path) else source

    def __iter__(self) -> Iterator[Batch]:
        if not self.keep:
            yield from self._encode()
            return
        held, file, waiting = self._kept
        if held[0]:
            yield held
        file.seek(0)
        yield from (pickle.load(file) for _ in range(waiting))

    def at(self, position: int, most_seconds: float = math.inf) -> Any:
        """One clip's encoding: from memory, or else made anew of its first seconds."""
        positions, encoded = self._kept[0] if self.keep else ([], [])
        if position in positions:
            return encoded[positions.index(position)]
        return self.recognizer.encode([self.data.clip(position, most_seconds)])[0]

    def _encode(self) -> Iterator[Batch]:
        for positions, clips in self.data.batches():
            start = time.perf_counter()
            encoded = self.recognizer.encode(clips)
            self.seconds += time.perf_counter() - start
            yield positions, encoded

    @cached_property
    def _kept(self) -> tuple[Batch, IO[bytes], int]:
        """The encodings in memory, the file of the others, and its number of batches."""
        held: Batch = [], []
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        size = waiting = done = 0
        progress = Progress()
        for positions, encoded in self._encode():
            size += sum(getattr(each, "nbytes", 0) for each in encoded)
            if size <= _HELD_BYTES:
                held = held[0] + positions, held[1] + encoded
            else:
                pickle.dump((positions, encoded), file)
                waiting += 1
            done += len(positions)
            progress(f"Encoded {done:,} of {len(self.data):,} utterances.")
        return held, file, waiting
