"""Where in the frames a known token sequence lies: its probability, word times and confidences.

State 2u + 1 is token u, and the even states are the blanks around the tokens.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from e2e.hypothesis import Word
from e2e.search.arithmetic import log_add
from e2e.search.frames import read_frames
from e2e.search.inlining import borrowing_kernel
from e2e.search.labels import SPACE, Labels, Spellings, read_labels
from lm.support.errors import InputError
from lm.support.jit import kernel

_MAX_BAND = 4096
"""The most states followed at once, which keeps memory linear in the number of frames."""


class Alignment(NamedTuple):
    """log P of the tokens, and their words. Word n takes the frames ``starts[n] : ends[n]``.

    Its `evidence` is the probability of those frames on the best path, to the power of 1 / its tokens.
    """

    log_prob: float
    texts: list[str]
    starts: np.ndarray
    ends: np.ndarray
    evidence: np.ndarray

    def words(self, frame_seconds: float, confidences: np.ndarray) -> tuple[Word, ...]:
        starts, ends = (self.starts * frame_seconds).tolist(), (self.ends * frame_seconds).tolist()
        return tuple(map(Word, self.texts, starts, ends, confidences.tolist()))


def align_words(
    log_probs: Any, tokens: Sequence[int], labels: Sequence[str], blank: int, frame_seconds: float
) -> tuple[Word, ...]:
    """The words of `tokens` on the best path through `log_probs` [frames, labels].

    Raises InputError if there are too few frames for them.
    """
    known = read_labels(labels, blank)
    written = np.array([token for token in tokens if known.written[token]], np.int32)
    alignment = align(read_frames(log_probs, known), written, known, margin=1000.0)
    return alignment.words(frame_seconds, alignment.evidence)


def align(log_probs: np.ndarray, tokens: np.ndarray, labels: Labels, margin: float) -> Alignment:
    """Follow all paths that never fall `margin` behind the best."""
    path = np.empty(len(log_probs), np.int32)
    log_prob = _best_path(log_probs, tokens, labels.blank, margin, path)
    if log_prob == -np.inf:
        raise misfit(len(tokens), len(log_probs))
    return along(path, log_prob, log_probs, tokens, labels)


def ctc_log_prob(log_probs: np.ndarray, tokens: Sequence[int], blank: int) -> float:
    """log P(tokens) under `log_probs` [frames, labels]; minus infinity if they do not fit."""
    frames, path = np.require(log_probs, np.float32, ["C", "W"]), np.empty(len(log_probs), np.int32)
    return _best_path(frames, np.array(tokens, np.int32), blank, 1000.0, path)


def misfit(tokens: int, frames: int) -> InputError:
    return InputError(f"{tokens} tokens do not fit into {frames} frames. Is this the audio's own text?")


def along(
    path: np.ndarray, log_prob: float, log_probs: np.ndarray, tokens: np.ndarray, labels: Labels
) -> Alignment:
    """The words on a `path` that has each frame's state."""
    texts = labels.words(tokens.tolist())
    measures = np.empty((3, len(texts)))
    _measure_words(log_probs, tokens, labels.blank, labels.spellings, path, measures)
    return Alignment(log_prob, texts, *measures)


def occupancy(log_probs: np.ndarray, tokens: Sequence[int], blank: int) -> np.ndarray:
    """P(frame t is spent on token u | tokens), [tokens, frames]. All zero if the tokens do not fit."""
    states = np.full(2 * len(tokens) + 1, blank)
    states[1::2] = tokens
    emissions = np.asarray(log_probs, np.float64)[:, states]
    backward = _arrivals(emissions[::-1, ::-1], states[::-1])[::-1, ::-1]
    joint = _arrivals(emissions, states) + emissions + backward
    total = np.logaddexp.reduce(joint, axis=1, keepdims=True)
    return np.exp(joint - np.where(np.isfinite(total), total, 0))[:, 1::2].T.astype(np.float32)


def _arrivals(emissions: np.ndarray, states: np.ndarray) -> np.ndarray:
    """log P(the frames before t, and state s at t), [frames, states]."""
    arrivals = np.full(emissions.shape, -np.inf)
    arrivals[:1, :2] = 0
    skip = np.where(states[2:] != states[:-2], 0, -np.inf)
    for frame in range(1, len(emissions)):
        before, now = arrivals[frame - 1] + emissions[frame - 1], arrivals[frame]
        now[0] = before[0]
        now[1:] = np.logaddexp(before[1:], before[:-1])
        now[2:] = np.logaddexp(now[2:], before[:-2] + skip)
    return arrivals


@kernel
def _best_path(
    log_probs: np.ndarray, tokens: np.ndarray, blank: int, margin: float, path: np.ndarray
) -> float:
    """Fill `path` with each frame's state on the best path, and return the log of the sum over paths.

    score[t, s] = log_probs[t, label[s]] + (score[t-1, s] ⊕ score[t-1, s-1] ⊕ score[t-1, s-2]), the last
    only between different tokens; ⊕ is max for `best` and log_add for `total`. Both are updated in
    place from the right, within the band `low..high`, and are offset by 2 to save a test at the edge.
    """
    frames, states = len(log_probs), 2 * len(tokens) + 1
    label = np.empty(states + 2, np.int32)
    needed = np.empty(states + 2, np.int32)  # frames that must follow one spent in this state
    best, total = np.empty(states + 2), np.empty(states + 2)
    for s in range(states + 2):
        label[s] = tokens[s // 2 - 1] if s % 2 and s > 1 else blank
        best[s] = total[s] = 0.0 if s == 2 else -np.inf
    for s in range(states + 1, 1, -1):
        needed[s] = 0 if s >= states else 1 + needed[s + 1 if label[s] == label[s + 2] else s + 2]
    if needed[2] > frames:
        return -np.inf

    steps = np.empty(frames * min(states, _MAX_BAND + 2), np.uint8)
    origin = np.empty(frames, np.int64)  # steps[origin[t] + s] is how far the best path moved to reach s
    low, high, used = 2, 2, 0
    for frame in range(frames):
        high = min(high + 2, states + 1)
        origin[frame] = used - low
        used += high - low + 1
        leader = -np.inf
        for s in range(high, low - 1, -1):
            skipped = label[s] != label[s - 2]
            stay, move, skip = best[s], best[s - 1], best[s - 2] if skipped else -np.inf
            steps[origin[frame] + s] = 2 if skip > max(stay, move) else move > stay
            emission = log_probs[frame, label[s]] if needed[s] < frames - frame else -np.inf
            best[s] = max(stay, move, skip) + emission
            arriving = log_add(total[s], total[s - 1])
            total[s] = (log_add(arriving, total[s - 2]) if skipped else arriving) + emission
            leader = max(leader, best[s])
        while min(best[low], best[high]) < leader - margin or high - low >= _MAX_BAND:
            edge = low if best[low] <= best[high] else high
            best[edge] = total[edge] = -np.inf
            low, high = (low + 1, high) if edge == low else (low, high - 1)

    s = states if best[states] > best[states + 1] else states + 1
    for frame in range(frames - 1, -1, -1):
        path[frame] = s - 2
        s -= steps[origin[frame] + s]
    return log_add(total[states], total[states + 1])


@borrowing_kernel
def _measure_words(
    log_probs: np.ndarray,
    tokens: np.ndarray,
    blank: int,
    spellings: Spellings,
    path: np.ndarray,
    measures: np.ndarray,
) -> None:
    """Fill `measures` [3, words] with each word's start, end and evidence."""
    word, inside, frame = -1, False, 0
    evidence, count = 0.0, 0
    for position in range(len(tokens)):
        token, state = tokens[position], 2 * position + 1
        gap = own = 0.0
        while path[frame] < state:
            gap += log_probs[frame, blank]
            frame += 1
        first = frame
        while frame < len(path) and path[frame] == state:
            own += log_probs[frame, token]
            frame += 1
        for index in range(spellings.starts[token], spellings.starts[token + 1]):
            if spellings.letters[index] == SPACE:
                inside = False
                continue
            if not inside:
                word, inside, evidence, count, gap = word + 1, True, 0.0, 0, 0.0
                measures[0, word] = first
            evidence, count, gap, own = evidence + gap + own, count + 1, 0.0, 0.0
            measures[1, word] = frame
            measures[2, word] = min(np.exp(evidence / count), 1.0)
