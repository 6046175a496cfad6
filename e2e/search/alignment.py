"""CTC forced alignment (Viterbi) and forward-backward for a known token sequence (Graves et al., 2006).

Both work on the CTC trellis, in which state 2u + 1 is token u and the even states are the blanks around the
tokens. The alignment gives each word its times and its acoustic confidence.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from e2e.hypothesis import Word
from e2e.search.inlining import borrowing_kernel
from e2e.search.labels import SPACE, Labels, PackedStrings, read_labels, utf8
from e2e.search.log_math import log_add
from e2e.search.log_probs import to_log_probs
from e2e.search.token_words import token_words
from lm.support.errors import InputError
from lm.support.jit import kernel

_MAX_BAND = 4096
"""The most trellis states that are active at one frame. This keeps memory linear in the number of frames."""


_WIDE_MARGIN = 1000.0
"""A pruning margin, in nats, that drops no path of any weight."""


class Alignment(NamedTuple):
    """A forced alignment of a token sequence, word by word.

    Args:
        log_prob: log P(tokens), summed over the paths.
        texts: The words.
        starts: Each word's first frame.
        ends: The frame after each word's last.
        evidence: Each word's acoustic confidence: the probability of its frames on the Viterbi path, to the
            power of 1 / its number of letters.
    """

    log_prob: float
    texts: list[str]
    starts: np.ndarray
    ends: np.ndarray
    acoustic_confidences: np.ndarray

    def words(self, frame_seconds: float, confidences: np.ndarray) -> tuple[Word, ...]:
        """Return the words with their times in seconds and the given `confidences`."""
        starts, ends = (self.starts * frame_seconds).tolist(), (self.ends * frame_seconds).tolist()
        return tuple(map(Word, self.texts, starts, ends, confidences.tolist()))


def align_words(
    log_probs: Any, tokens: Sequence[int], labels: Sequence[str], blank: int, frame_seconds: float
) -> tuple[Word, ...]:
    """Return the timed words of `tokens` by forced alignment with `log_probs` [frames, labels].

    Raises InputError if there are too few frames for the tokens.
    """
    label_set = read_labels(labels, blank)
    text_tokens = np.array([token for token in tokens if label_set.written[token]], np.int32)
    alignment = align(
        to_log_probs(log_probs, label_set), text_tokens, label_set, _WIDE_MARGIN, splits_spaceless=True
    )
    return alignment.words(frame_seconds, alignment.acoustic_confidences)


def align(
    log_probs: np.ndarray, tokens: np.ndarray, labels: Labels, margin: float, splits_spaceless: bool = False
) -> Alignment:
    """Return the Viterbi forced alignment, pruning states that are over `margin` nats behind the best."""
    path = np.empty(len(log_probs), np.int32)
    log_prob = _viterbi(log_probs, tokens, labels.blank, margin, path)
    if log_prob == -np.inf:
        raise too_many_tokens(len(tokens), len(log_probs))
    return alignment_from_path(path, log_prob, log_probs, tokens, labels, splits_spaceless)


def ctc_log_prob(log_probs: np.ndarray, tokens: Sequence[int], blank: int) -> float:
    """Return log P(tokens) under `log_probs` [frames, labels], or minus infinity if they do not fit."""
    frames = np.require(log_probs, np.float32, ["C", "W"])
    path = np.empty(len(log_probs), np.int32)
    return _viterbi(frames, np.array(tokens, np.int32), blank, _WIDE_MARGIN, path)


def too_many_tokens(tokens: int, frames: int) -> InputError:
    """Return the error for a text that has more tokens than the audio can hold."""
    return InputError(f"{tokens} tokens do not fit into {frames} frames. Is this the audio's own text?")


def alignment_from_path(
    path: np.ndarray,
    log_prob: float,
    log_probs: np.ndarray,
    tokens: np.ndarray,
    labels: Labels,
    splits_spaceless: bool = False,
) -> Alignment:
    """Return the words' frames and confidences on a `path`, which holds the trellis state of each frame.

    Words end at spaces. If it `splits_spaceless` scripts, they also end between the characters of those.
    """
    begins_word = np.zeros(len(tokens), np.bool_)
    if splits_spaceless:
        words = token_words([utf8(labels.written[token]) for token in tokens])
        begins_word[[word.tokens[0] for word in words if word.begins_token]] = True
        texts = [word.text for word in words]
    else:
        texts = labels.words(tokens.tolist())
    measures = np.empty((3, len(texts)))
    _measure_words(log_probs, tokens, labels.blank, labels.spellings, begins_word, path, measures)
    return Alignment(log_prob, texts, *measures)


def ctc_posteriors(log_probs: np.ndarray, tokens: Sequence[int], blank: int) -> np.ndarray:
    """Return the posterior P(frame t emits token u | tokens) by forward-backward, [tokens, frames].

    The result is all zero if the tokens do not fit into the frames.
    """
    states = np.full(2 * len(tokens) + 1, blank)
    states[1::2] = tokens
    emissions = np.asarray(log_probs, np.float64)[:, states]
    backward = _forward(emissions[::-1, ::-1], states[::-1])[::-1, ::-1]
    joint = _forward(emissions, states) + emissions + backward
    total = np.logaddexp.reduce(joint, axis=1, keepdims=True)
    return np.exp(joint - np.where(np.isfinite(total), total, 0))[:, 1::2].T.astype(np.float32)


def _forward(emissions: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Run the forward algorithm: return log P(the frames before t, and state s at t), [frames, states].

    Frame t's own emission is left out, so the same function on reversed inputs gives the backward variables.
    """
    alpha = np.full(emissions.shape, -np.inf)
    alpha[:1, :2] = 0
    skip = np.where(states[2:] != states[:-2], 0, -np.inf)
    for frame in range(1, len(emissions)):
        previous = alpha[frame - 1] + emissions[frame - 1]
        current = alpha[frame]
        current[0] = previous[0]
        current[1:] = np.logaddexp(previous[1:], previous[:-1])
        current[2:] = np.logaddexp(current[2:], previous[:-2] + skip)
    return alpha


@kernel
def _viterbi(log_probs: np.ndarray, tokens: np.ndarray, blank: int, margin: float, path: np.ndarray) -> float:
    """Fill `path` with each frame's state on the Viterbi path, and return the log of the sum over all paths.

    The Viterbi and the forward algorithm share one pass::

        score[t, s] = log_probs[t, label[s]] + (score[t-1, s] ⊕ score[t-1, s-1] ⊕ score[t-1, s-2])

    The last term applies only between different tokens. ⊕ is max for `best` and log_add for `total`. Both
    arrays are updated in place from the right, within the band `low..high` of unpruned states. State numbers
    are offset by 2, which saves a test at the left edge.
    """
    frames = len(log_probs)
    states = 2 * len(tokens) + 1
    label = np.empty(states + 2, np.int32)
    frames_needed = np.empty(states + 2, np.int32)  # the fewest frames that must follow one in this state
    best = np.empty(states + 2)
    total = np.empty(states + 2)
    for s in range(states + 2):
        label[s] = tokens[s // 2 - 1] if s % 2 and s > 1 else blank
        best[s] = total[s] = 0.0 if s == 2 else -np.inf
    for s in range(states + 1, 1, -1):
        frames_needed[s] = (
            0 if s >= states else 1 + frames_needed[s + 1 if label[s] == label[s + 2] else s + 2]
        )
    if frames_needed[2] > frames:
        return -np.inf

    backpointers = np.empty(frames * min(states, _MAX_BAND + 2), np.uint8)
    # backpointers[frame_offset[t] + s] is how many states the best path advanced to reach s at frame t.
    frame_offset = np.empty(frames, np.int64)
    low, high, used = 2, 2, 0
    for frame in range(frames):
        high = min(high + 2, states + 1)
        frame_offset[frame] = used - low
        used += high - low + 1
        frame_best = -np.inf
        for s in range(high, low - 1, -1):
            may_skip = label[s] != label[s - 2]
            stay, move, skip = best[s], best[s - 1], best[s - 2] if may_skip else -np.inf
            backpointers[frame_offset[frame] + s] = 2 if skip > max(stay, move) else move > stay
            emission = log_probs[frame, label[s]] if frames_needed[s] < frames - frame else -np.inf
            best[s] = max(stay, move, skip) + emission
            arriving = log_add(total[s], total[s - 1])
            total[s] = (log_add(arriving, total[s - 2]) if may_skip else arriving) + emission
            frame_best = max(frame_best, best[s])
        while min(best[low], best[high]) < frame_best - margin or high - low >= _MAX_BAND:
            edge = low if best[low] <= best[high] else high
            best[edge] = total[edge] = -np.inf
            low, high = (low + 1, high) if edge == low else (low, high - 1)

    s = states if best[states] > best[states + 1] else states + 1
    for frame in range(frames - 1, -1, -1):
        path[frame] = s - 2
        s -= backpointers[frame_offset[frame] + s]
    return log_add(total[states], total[states + 1])


@borrowing_kernel
def _measure_words(
    log_probs: np.ndarray,
    tokens: np.ndarray,
    blank: int,
    spellings: PackedStrings,
    begins_word: np.ndarray,
    path: np.ndarray,
    measures: np.ndarray,
) -> None:
    """Fill `measures` [3, words] with each word's start frame, end frame and acoustic confidence."""
    word = -1
    in_word = False
    frame = 0
    word_log_prob = 0.0
    letter_count = 0
    for position in range(len(tokens)):
        token = tokens[position]
        state = 2 * position + 1
        blanks_log_prob = token_log_prob = 0.0
        while path[frame] < state:
            blanks_log_prob += log_probs[frame, blank]
            frame += 1
        first_frame = frame
        if begins_word[position]:
            in_word = False
        while frame < len(path) and path[frame] == state:
            token_log_prob += log_probs[frame, token]
            frame += 1
        for index in range(spellings.starts[token], spellings.starts[token + 1]):
            if spellings.letters[index] == SPACE:
                in_word = False
                continue
            if not in_word:
                word += 1
                in_word = True
                word_log_prob = 0.0
                letter_count = 0
                blanks_log_prob = 0.0
                measures[0, word] = first_frame
            word_log_prob = word_log_prob + blanks_log_prob + token_log_prob
            letter_count += 1
            blanks_log_prob = 0.0
            token_log_prob = 0.0
            measures[1, word] = frame
            measures[2, word] = min(np.exp(word_log_prob / letter_count), 1.0)
