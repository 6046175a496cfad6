"""Packing chunks of speech into the windows that a model decodes, and unpacking the words again.

Whisper pads its input to 30 s, so a short chunk costs as much as a full window.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from e2e.audio.reading import Clip
from e2e.hypothesis import Hypothesis, Word, join_words
from e2e.transcription.stitching import ChunkHypothesis
from e2e.vad.segmenter import AudioChunk

_SEPARATOR_SECONDS = 0.2  # of silence between chunks that are apart in the recording

_LEVEL_FRAME_SAMPLES = 400
_LEVEL_PERCENTILE = 90
_TARGET_LEVEL = 0.1  # -20 dB below full scale
_FAINT_LEVEL = 0.01  # a short recording is left as it is, unless it is fainter than this


@dataclass(frozen=True, kw_only=True)
class Window(Clip):
    """A recogniser's input: one or more `chunks` in a row, which begin `offsets` seconds into it."""

    chunks: tuple[AudioChunk, ...]
    offsets: tuple[float, ...]

    @property
    def seconds(self) -> float:
        return self.offsets[-1] + self.chunks[-1].seconds

    def locate(self, word: Word) -> tuple[int, Word]:
        """Return the number of a word's chunk, and the word on the recording's clock.

        A word's times often take in the pause beside it. So it goes to the chunk in which it covers the
        most speech, and of equals to the one with its middle.
        """
        shifts = [chunk.start - offset for chunk, offset in zip(self.chunks, self.offsets, strict=True)]
        middle = bisect_right(self._borders(), (word.start + word.end) / 2)
        number = max(
            range(len(self.chunks)),
            key=lambda n: (
                self.chunks[n].speech_seconds(word.start + shifts[n], word.end + shifts[n]),
                n == middle,
            ),
        )
        chunk, shift = self.chunks[number], shifts[number]
        start, end = (min(max(chunk.start, time + shift), chunk.end) for time in (word.start, word.end))
        return number, replace(word, start=start, end=end)

    def unpack(self, hypothesis: Hypothesis, spellings: Sequence[bytes] | None) -> list[Hypothesis]:
        """Divide the window's hypothesis among its chunks, with word times on the recording's clock.

        The score is divided in proportion to the words, and the tokens by their `spellings`, if known.
        """
        if len(self.chunks) == 1:
            return [ChunkHypothesis.shifted(hypothesis, self.chunks[0].start, self.chunks[0].end).hypothesis]
        words: list[list[Word]] = [[] for _ in self.chunks]
        for number, word in map(self.locate, hypothesis.words):
            words[number].append(word)
        texts = [join_words(each, hypothesis.text) for each in words]
        tokens = _divide_tokens(hypothesis.tokens, texts, spellings) if spellings else [()] * len(texts)
        shares = [len(each) / max(1, len(hypothesis.words)) for each in words]
        return [
            replace(
                hypothesis,
                text=texts[n],
                words=tuple(words[n]),
                tokens=tokens[n],
                score=share * hypothesis.score,
                parts={name: share * part for name, part in hypothesis.parts.items()},
            )
            for n, share in enumerate(shares)
        ]

    def _borders(self) -> list[float]:
        """Return the time in the window at which each chunk gives way to the next."""
        ends = [offset + chunk.seconds for offset, chunk in zip(self.offsets, self.chunks, strict=True)]
        return [(end + offset) / 2 for end, offset in zip(ends[:-1], self.offsets[1:], strict=True)]


@dataclass(frozen=True)
class Packer:
    """Makes windows of chunks.

    Args:
        window_seconds: The length that a window is filled to. With 0, each chunk has its own window.
        normalizes_level: Whether to bring each chunk to one level. Pretrained models pass over a soft
            speaker beside a loud one, whereas a model trained here may rely on the level of its corpus.
    """

    sample_rate: int
    window_seconds: float
    normalizes_level: bool

    def pack(self, chunks: Iterable[AudioChunk]) -> Iterator[Window]:
        """Yield the chunks in order, in windows that are as full as they can be."""
        row: list[AudioChunk] = []
        for chunk in chunks:
            if row and not self._fits(row, chunk):
                yield self.window(row)
                row = []
            row.append(chunk)
        if row:
            yield self.window(row)

    def window(self, chunks: Sequence[AudioChunk]) -> Window:
        """Return one window of all the `chunks`."""
        separators = [*self._separator_samples(chunks), 0]
        parts = [np.pad(self._levelled(chunk), (0, n)) for chunk, n in zip(chunks, separators, strict=True)]
        offsets = accumulate((len(part) for part in parts[:-1]), initial=0)
        return Window(
            np.concatenate(parts),
            chunks=tuple(chunks),
            offsets=tuple(offset / self.sample_rate for offset in offsets),
        )

    def _fits(self, row: Sequence[AudioChunk], chunk: AudioChunk) -> bool:
        if chunk.start < row[-1].end:  # a model would hear the overlap twice in a row
            return False
        chunks = [*row, chunk]
        length = sum(len(each.samples) for each in chunks) + sum(self._separator_samples(chunks))
        return length <= self.window_seconds * self.sample_rate

    def _separator_samples(self, chunks: Sequence[AudioChunk]) -> list[int]:
        """Return the length of the silence after each chunk but the last."""
        gaps = (min(after.start - before.end, _SEPARATOR_SECONDS) for before, after in pairwise(chunks))
        return [round(gap * self.sample_rate) for gap in gaps]

    def _levelled(self, chunk: AudioChunk) -> np.ndarray:
        frame_count = len(chunk.samples) // _LEVEL_FRAME_SAMPLES
        if not (self.normalizes_level and frame_count):
            return chunk.samples
        frames = chunk.samples[: frame_count * _LEVEL_FRAME_SAMPLES].reshape(frame_count, -1)
        level = float(np.percentile(frames.std(axis=1), _LEVEL_PERCENTILE))
        if level == 0 or (chunk.is_whole and level > _FAINT_LEVEL):
            return chunk.samples
        return chunk.samples * (_TARGET_LEVEL / level)


def _divide_tokens(
    tokens: Sequence[int], texts: Sequence[str], spellings: Sequence[bytes]
) -> list[tuple[int, ...]]:
    """Return the tokens of each of the consecutive `texts`, by counting their bytes other than spaces."""
    token_ends = list(accumulate(len(b"".join(spellings[token].split())) for token in tokens))
    text_ends = accumulate(len("".join(text.split()).encode()) for text in texts[:-1])
    cuts = [0, *(bisect_right(token_ends, end) for end in text_ends), len(tokens)]
    return [tuple(tokens[first:stop]) for first, stop in pairwise(cuts)]
